"""What `--help` prints. Each text fits a screen of 24 lines and 80 columns."""

COMMANDS = """\
Fit a Gaussian random field (Gaussian process) to a table, and predict from it.

  torchgrf fit TABLE --y NAME [--x NAME ...] [--output model.grf]
  torchgrf predict MODEL TABLE [--output predictions.csv]

A table is a CSV, gzipped CSV or Parquet file, or a folder of Parquet files.
Under torchrun, each process reads its own files of a folder.
Add --help to either command to see its flags.
"""

FIT = """\
usage: torchgrf fit TABLE --y NAME ... [--x NAME ...] [flags]
Choose and fit a model for a CSV, gzipped CSV or Parquet table, and save it.

  --y NAME ...           the values to model; several are modelled together
  --x NAME ...           the inputs, such as coordinates (default: the rest)
  --output FILE          where to save the model (default: model.grf)
  --covariates NAME ...  columns that add a linear term to the mean
  --groups NAME ...      columns of labels, each with a random intercept
  --likelihood KIND ...  gaussian (default), bernoulli, categorical, binomial,
    poisson, negative_binomial, gamma, tweedie, student_t; or TASK=KIND for each
  --offset NAME, --trials NAME  a count's log exposure; a binomial's trials
  --noise_variance NAME  known variances of the errors in the values
  --task NAME            a column that says which task each row belongs to
  --rank N               link tasks through N common fields (default: chosen)
  --share_mean, --share_noise  give all tasks one mean, or one noise variance
  --replicate NAME       a column of labels for independent draws, such as days
  --wide replicates      take several --y as such draws, not as outputs
  --missing CODE ..., --decimal MARK, --encoding NAME  if an error asks for them

The long form names the kernel, the method and the trainer in a config:
  torchgrf fit --config FILE       (torchgrf fit --help-all lists its options)
The manual's page on both forms is docs/command-line.md.
"""

PREDICT = """\
usage: torchgrf predict MODEL TABLE [flags]
Copy the table, and give each row a mean, a standard deviation and an interval.

  --output FILE          .csv, .csv.gz or .parquet (default: predictions.csv)
  --noise                describe new observations, not the noise-free field;
                         for classes and counts, give probabilities and counts
  --level P              the probability of each interval (default: 0.95)
  --noise_variance NAME  known error variances to add; it needs --noise
  --model FILE, --input FILE  other ways to name MODEL and TABLE
  --missing CODE ..., --decimal MARK, --encoding NAME  if an error asks for them

Columns are found by the names that they had in training. If those differ:
  --x NAME ..., --covariates NAME ..., --groups NAME ..., --task NAME,
  --offset NAME, --trials NAME

The long form reads these flags from a file: torchgrf predict --config FILE
The manual's page is docs/command-line.md.
"""
