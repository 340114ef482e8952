# What imperfect knowledge and hardware cost. Each panel sweeps one of them, and leaves the others perfect.
format_version: 1
title: 64 antennas, 4 chains, 4 users, 10 dB
channel:
  class_path: torchbf.IndependentUsers
  init_args:
    model:
      class_path: torchbf.ClusteredChannel
      init_args: {num_tx: 64, num_rx: 1, num_subcarriers: 8, num_clusters: 4}
    num_users: 4
samples: 256
snr_db: 10
panels:
  Both stages 5 ms old: &moving
    csi: Outdated(speed_kmh=0, delay_s=5e-3, carrier_hz=28e9)
    digital_csi: null
    impairments: null
    sweep: {parameter: csi.speed_kmh, values: [0.1, 0.3, 1, 2, 3, 10, 30], log: true}
  Analog stage 5 ms old:
    <<: *moving
    digital_csi: Exact()
  Long-term analog stage:
    <<: *moving
    csi: LongTerm(1)
    digital_csi: Exact()
    sweep: {parameter: csi.channels, values: [1, 2, 4, 8, 16], log: true, label: Earlier channels}
  Fed-back digital stage: &present
    csi: null
    digital_csi: Feedback(1)
    impairments: null
    sweep: {parameter: digital_csi.bits, values: [2, 4, 8, 12, 16, 24], label: Feedback bits}
  Imperfect phase shifters:
    <<: *present
    digital_csi: null
    impairments: PhaseError(0)
    sweep: {parameter: impairments.std_deg, values: [0, 5, 10, 20, 30, 45]}
  Coarse converters:
    <<: *present
    digital_csi: null
    impairments: Dac(1), Adc(1)
    sweep: {parameter: impairments.bits, values: [1, 2, 3, 4, 5, 6, 8], label: Converter bits}
methods:
  - class_path: torchbf.MultiUserHybrid
    init_args: &link {tx: {rf_chains: 4}}
  - class_path: torchbf.MultiUserRateAscent
    init_args: *link
  - model: unfolded-multi-user-4
  - name: the same, untrained
    class_path: torchbf.networks.MultiUserUnfoldedAscent
    init_args: *link
quick: {samples: 4, channel.init_args.model.init_args.num_tx: 16}
