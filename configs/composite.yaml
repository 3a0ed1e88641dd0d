# The optimal composite likelihood over blocks.
# On your own table: torchgrf fit --config configs/composite.yaml --data.path mine.csv --data.y temperature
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
    class_path: torchgrf.Composite
    init_args:
      kind: optimal
      block_size: 64
data:
  path: data/field.csv
  y: value
  x: null  # all other columns
