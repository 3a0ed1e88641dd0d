# EM-Vecchia, for a rough field under heavy noise.
# On your own table: torchgrf fit --config configs/em_vecchia.yaml --data.path mine.csv --data.y temperature
model:
  field:
    class_path: torchgrf.RandomField
    init_args:
      kernel:
        class_path: torchgrf.Matern
        init_args:
          nu: 1.5
          metric: diagonal
      mean: constant
  method:
    class_path: torchgrf.EMVecchia
    init_args:
      probes: 72
data:
  path: data/field.csv
  y: value
  x: null  # all other columns
