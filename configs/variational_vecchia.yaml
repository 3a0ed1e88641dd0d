# For classes, counts and outliers.
# On your own table: torchgrf fit --config configs/variational_vecchia.yaml --data.path mine.csv --data.y present \
#   --model.field.likelihood bernoulli
model:
  field:
    class_path: torchgrf.RandomField
    init_args:
      likelihood: poisson  # or bernoulli, binomial, negative_binomial, gamma, student_t
      mean: constant
  method:
    class_path: torchgrf.VariationalVecchia
    init_args:
      neighbors: 20
data:
  path: data/counts.csv
  y: count
  x: null  # all other columns
  offset: null  # a column that holds the logarithm of the exposure
  trials: null  # for the binomial likelihood
