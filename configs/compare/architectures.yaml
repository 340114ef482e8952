format_version: 1
title: Rate against consumed power, 256×4 antennas at 10% bandwidth
channel:
  class_path: torchbf.ClusteredChannel
  init_args: {num_tx: 256, num_rx: 4, num_subcarriers: 32, num_clusters: 4, num_rays: 1, fractional_bandwidth: 0.1}
samples: 48
x_axis: consumed_power
methods:
  - name: Fully digital
    class_path: torchbf.FullyDigital
    init_args: {num_streams: 4}
  - name: Fully connected
    class_path: torchbf.RateAscent
    init_args: {num_streams: 4, tx: {rf_chains: 4, phase_bits: 4}}
    style: {color: "#0072b2", marker: s}
  - name: Fixed subarrays
    class_path: torchbf.RateAscent
    init_args: {num_streams: 4, tx: {rf_chains: 4, connection: partial, phase_bits: 4}}
    style: {color: "#009e73", marker: v}
  - name: Dynamic subarrays
    class_path: torchbf.RateAscent
    init_args: {num_streams: 4, tx: {rf_chains: 4, connection: dynamic, phase_bits: 4}}
    style: {color: "#e69f00", marker: "^"}
  - name: Fixed subarrays, 4 delay lines
    class_path: torchbf.RateAscent
    init_args: {num_streams: 4, tx: {rf_chains: 4, connection: partial, phase_bits: 4, delays: 4}}
    style: {color: "#56b4e9", marker: "<"}
  - name: Fully connected, 8 lines
    class_path: torchbf.RateAscent
    init_args: {num_streams: 4, tx: {rf_chains: 4, phase_bits: 4, delays: 8}}
    style: {color: "#7b3294", marker: D}
  - name: Fully connected, 16 lines
    class_path: torchbf.RateAscent
    init_args: {num_streams: 4, tx: {rf_chains: 4, phase_bits: 4, delays: 16}}
    style: {color: "#d7191c", marker: P}
  - name: Fully connected, 16 lines, 2 bits
    class_path: torchbf.RateAscent
    init_args: {num_streams: 4, tx: {rf_chains: 4, phase_bits: 2, delays: 16}}
    style: {color: "#8c510a", marker: X}
quick: {samples: 4, channel.init_args.num_tx: 16, channel.init_args.num_subcarriers: 4}
