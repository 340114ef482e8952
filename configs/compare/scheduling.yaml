format_version: 1
title: Random and greedy scheduling under proportional fairness
channel:
  class_path: torchbf.Cell
  init_args: {population: 20}
samples: 20
power_dbm: -45
noise_dbm: -139
scheduling: {weights: proportional-fair, slots: 200}
methods:
  - name: Fully digital, random
    class_path: torchbf.MultiUserDigital
    scheduler: random
    style: {linestyle: ":"}
  - name: Fully digital, greedy
    class_path: torchbf.MultiUserDigital
    scheduler: greedy
  - name: Hybrid, 8 chains, random
    class_path: torchbf.MultiUserHybrid
    init_args: &hardware {tx: {rf_chains: 8}}
    scheduler: random
    style: {linestyle: ":"}
  - name: Hybrid, 8 chains, greedy
    class_path: torchbf.MultiUserHybrid
    init_args: *hardware
    scheduler: greedy
quick: {samples: 4, scheduling.slots: 20}
