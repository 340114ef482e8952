format_version: 1
title: The multi-user networks against the solvers
channel:
  class_path: torchbf.Cell
samples: 512
power_dbm: -45
noise_dbm: -139
methods:
  - name: MultiUserHybrid
    class_path: torchbf.MultiUserHybrid
    init_args: &link {tx: {rf_chains: 8}}
  - model: unfolded-multi-user
  - name: unfolded, untrained
    class_path: torchbf.networks.MultiUserUnfoldedAscent
    init_args: *link
  - model: mdgnn
  - model: mdgnn-wmmse
  - name: MDGNN, untrained
    class_path: torchbf.networks.MDGNN
    init_args: *link
  - name: MDGNN with WMMSE, untrained
    class_path: torchbf.networks.MDGNN
    init_args: {<<: *link, layers: 3, width: 32, digital: wmmse}
  - name: MultiUserRateAscent, effort 0.1
    class_path: torchbf.MultiUserRateAscent
    init_args: {<<: *link, effort: 0.1}
  - name: MultiUserRateAscent, effort 1
    class_path: torchbf.MultiUserRateAscent
    init_args: {<<: *link, effort: 1}
quick: {samples: 4}
