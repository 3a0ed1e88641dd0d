"""A network with a Gaussian process head learns three related tasks with gaps, in a plain LightningModule.

python examples/head.py
"""

import tempfile

import pytorch_lightning as pl
import torch
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

import torchgrf as grf
from torchgrf.pytorch_lightning import ConditionHead


class Model(pl.LightningModule):
    def __init__(self):
        super().__init__()
        self.backbone = nn.Sequential(nn.Linear(10, 64), nn.SiLU(), nn.Linear(64, 4))
        self.head = grf.GPHead(4, outputs=3)

    def forward(self, x):
        return self.head(self.backbone(x))

    def training_step(self, batch, batch_idx):
        x, y = batch
        return self.head.loss(self.backbone(x), y)

    def validation_step(self, batch, batch_idx):
        x, y = batch
        self.log("val_nll", grf.scores(self(x), y)["nll"], prog_bar=True)

    def configure_optimizers(self):
        return torch.optim.Adam(self.parameters(), lr=0.01)


def simulate(rows):
    """Return ten inputs, of which four matter, and three targets in different units. A third of those are missing."""
    x = torch.randn(rows, 10)
    first, second = torch.sin(x[:, 0] + x[:, 1]), torch.tanh(x[:, 2] * x[:, 3])
    y = torch.stack([first, first + second, second - first], dim=1) + 0.1 * torch.randn(rows, 3)
    return x, (y * torch.tensor([1.0, 10.0, 0.5])).masked_fill(torch.rand(rows, 3) < 1 / 3, torch.nan)


def main(size=2000, epochs=15):
    torch.manual_seed(0)
    train = DataLoader(TensorDataset(*simulate(size)), batch_size=128, shuffle=True)
    validation = DataLoader(TensorDataset(*simulate(size // 4)), batch_size=500)
    with tempfile.TemporaryDirectory() as folder:
        best = pl.callbacks.ModelCheckpoint(folder, monitor="val_nll")
        options = {"accelerator": "cpu", "logger": False, "check_val_every_n_epoch": min(5, epochs)}
        pl.Trainer(max_epochs=epochs, callbacks=[ConditionHead(), best], **options).fit(Model(), train, validation)
        model = Model.load_from_checkpoint(best.best_model_path).eval()  # It predicts without the training data.
    x, y = simulate(size)
    with torch.no_grad():
        found = model(x)
    rows = [grf.scores(grf.Prediction(found.mean[:, task], found.variance[:, task]), y[:, task]) for task in range(3)]
    for task, row in enumerate(rows):
        print(f"Task {task}: RMSE {row['rmse']:.3f}, and 95% intervals cover {row['coverage']:.3f} of new values.")
    return rows


if __name__ == "__main__":
    import common

    parser = common.parser(__doc__, 2000, "the number of training rows")
    parser.add_argument("--epochs", type=common.count, default=15, help="of training (default: 15)")
    main(**vars(parser.parse_args()))
