"""Bayesian optimisation with BoTorch: find the peak of the noisy Hartmann function in six dimensions.

pip install "torchgrf[botorch]"
python examples/optimize.py
"""

import torch
from botorch.acquisition import qUpperConfidenceBound
from botorch.optim import optimize_acqf
from botorch.test_functions import Hartmann

import torchgrf as grf
from torchgrf.botorch import GRFModel


def main(size=200, rounds=12):
    torch.manual_seed(0)
    function = Hartmann(6, noise_std=0.05, negate=True)
    x = torch.rand(size, 6, dtype=torch.float64)
    y = function(x)
    field = grf.RandomField(grf.Matern(2.5, metric="diagonal"))
    posterior = grf.fit(field, x, y)
    for number in range(1, rounds + 1):
        acquisition = qUpperConfidenceBound(GRFModel(posterior), beta=2.0)
        new, _ = optimize_acqf(acquisition, function.bounds, q=3, num_restarts=5, raw_samples=128)
        values = function(new)
        x, y = torch.cat([x, new]), torch.cat([y, values])
        # Updating keeps the parameters and is quick. Now and then they are fitted again.
        posterior = posterior.update(new, values) if number % 4 else grf.fit(field, x, y)
        best = function(x[posterior.predict(x).mean.argmax()], noise=False).item()
        print(f"Round {number}: the best point has the value {best:.3f}, of at most {function.optimal_value:.3f}.")
    return best


if __name__ == "__main__":
    import common

    parser = common.parser(__doc__, 200, "the number of random points to start from")
    parser.add_argument("--rounds", type=common.count, default=12, help="of three new points each (default: 12)")
    main(**vars(parser.parse_args()))
