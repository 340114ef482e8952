format_version: 1
title: "Fig. 8: 64 antennas, 4 users, proportional-fair weights"
channel:
  class_path: torchbf.Cell
samples: 10
power_dbm: -45
noise_dbm: -139
scheduling: {weights: proportional-fair, slots: 1000}
methods:
  - name: Fully digital, 64 antennas
    class_path: torchbf.MultiUserDigital
  - name: Hybrid, 16 chains
    class_path: torchbf.MultiUserHybrid
    init_args: {tx: {rf_chains: 16}}
  - name: Hybrid, 8 chains
    class_path: torchbf.MultiUserHybrid
    init_args: {tx: {rf_chains: 8}}
  - name: Fully digital, 8 antennas
    class_path: torchbf.MultiUserDigital
    tx_antennas: 8
  - name: Rate ascent, 8 chains
    class_path: torchbf.MultiUserRateAscent
    init_args: {tx: {rf_chains: 8}}
    extra: true
quick: {samples: 2, scheduling.slots: 40, channel.init_args.population: 20}
