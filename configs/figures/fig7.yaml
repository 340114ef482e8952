format_version: 1
title: "Fig. 7: 64 antennas, 4 users, fixed weights"
channel:
  class_path: torchbf.Cell
samples: 50
noise_dbm: -139
# The weights come from the expected rates at -55 dBm/Hz.
scheduling: {weights: expected-rate, slots: 8, reference_snr_db: 84}
sweep:
  parameter: power_dbm
  values: [-60, -55, -50, -45, -40, -35]
  label: Transmit power density (dBm/Hz)
plot_differences: true
methods:
  - name: Fully digital, 64 antennas
    class_path: torchbf.MultiUserDigital
  - name: Hybrid, 16 chains
    class_path: torchbf.MultiUserHybrid
    init_args: {tx: {rf_chains: 16}}
  - name: Hybrid, 8 chains
    class_path: torchbf.MultiUserHybrid
    init_args: {tx: {rf_chains: 8}}
  - name: Hybrid, 4 chains
    class_path: torchbf.MultiUserHybrid
    init_args: {tx: {rf_chains: 4}}
  - name: Fully digital, 8 antennas
    class_path: torchbf.MultiUserDigital
    tx_antennas: 8
  - name: Rate ascent, 8 chains
    class_path: torchbf.MultiUserRateAscent
    init_args: {tx: {rf_chains: 8}}
    extra: true
quick: {samples: 8, scheduling.slots: 2, sweep.values: [-55, -45, -35]}
