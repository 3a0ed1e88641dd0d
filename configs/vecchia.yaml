# Vecchia's approximation: the first choice for large data.
# On your own table: torchgrf fit --config configs/vecchia.yaml --data.path mine.csv --data.y temperature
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
    class_path: torchgrf.Vecchia
    init_args:
      neighbors: 30
data:
  path: data/field.csv
  y: value
  x: null  # all other columns
