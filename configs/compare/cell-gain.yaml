format_version: 1
title: What the multi-user ascent gains, by power and delay spread
channel:
  class_path: torchbf.Cell
samples: 1000
noise_dbm: -139
panels:
  4 chains: {methods.*.init_args.tx.rf_chains: 4, power_dbm: -45, channel.init_args.num_taps: 5}
  8 chains: {methods.*.init_args.tx.rf_chains: 8, power_dbm: -45, channel.init_args.num_taps: 5}
  4 chains, -35 dBm/Hz: {methods.*.init_args.tx.rf_chains: 4, power_dbm: -35, channel.init_args.num_taps: 5}
  8 chains, -35 dBm/Hz: {methods.*.init_args.tx.rf_chains: 8, power_dbm: -35, channel.init_args.num_taps: 5}
  4 chains, 10 taps: {methods.*.init_args.tx.rf_chains: 4, power_dbm: -45, channel.init_args.num_taps: 10}
  8 chains, 10 taps: {methods.*.init_args.tx.rf_chains: 8, power_dbm: -45, channel.init_args.num_taps: 10}
methods:
  - {name: Hybrid, class_path: torchbf.MultiUserHybrid}
  - {name: Rate ascent, class_path: torchbf.MultiUserRateAscent}
  - {name: "Rate ascent, effort 10", class_path: torchbf.MultiUserRateAscent, init_args: {effort: 10}}
quick: {samples: 4}
