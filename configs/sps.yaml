# Sparse precision matrix selection: a two-stage estimate that needs no starting values.
# On your own table: torchgrf fit --config configs/sps.yaml --data.path mine.csv --data.y temperature
model:
  field:
    class_path: torchgrf.RandomField
    init_args:
      kernel:
        class_path: torchgrf.Matern
        init_args:
          nu: 1.5
          metric: isotropic
      mean: constant
  method:
    class_path: torchgrf.SPS
    init_args:
      block_size: 32
      partition: spatial
data:
  path: data/field.csv
  y: value
  x: null  # all other columns
