# Fixed-rank kriging, for many replicates at the same sites. Without any, add --data.replicate null.
# On your own table: torchgrf fit --config configs/fixed_rank.yaml --data.path mine.csv --data.y ozone
model:
  field:
    class_path: torchgrf.RandomField
    init_args:
      kernel:
        class_path: torchgrf.BasisKernel
        init_args:
          basis: 12  # thin-plate functions, placed among the sites
      mean: constant
  method:
    class_path: torchgrf.FixedRank
    init_args:
      penalty: cv
data:
  path: data/days.csv
  y: value
  replicate: day
  x: null  # all other columns
