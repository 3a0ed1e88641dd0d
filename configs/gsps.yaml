# Sparse precision matrix selection for several outputs.
# On your own table: torchgrf fit --config configs/gsps.yaml --data.path mine.csv --data.y "[zinc, lead, copper]"
model:
  field:
    class_path: torchgrf.RandomField
    init_args:
      kernel:
        class_path: torchgrf.Separable
        init_args:
          outputs: 2  # follows the number of names in data.y
          kernel:
            class_path: torchgrf.Matern
            init_args:
              nu: 1.5
      mean: constant
  method:
    class_path: torchgrf.GSPS
    init_args:
      block_size: 32
data:
  path: data/outputs.csv
  y: [first, second]
  x: null  # all other columns
