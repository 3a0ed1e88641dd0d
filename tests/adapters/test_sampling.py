"""The rows of a head, and of a `FieldModule`, are those that the user's own loader yields."""

import datetime
import itertools

import pytest
import pytorch_lightning as pl
import torch
from torch.utils import data

import torchgrf as grf
from tests.adapters.test_lightning import trainer
from torchgrf.pytorch_lightning import ConditionHead, FieldModule

pytestmark = pytest.mark.filterwarnings("ignore:.*(LeafSpec|many workers|returned `None`|has `__len__`)")
X = torch.rand(60, 2, generator=torch.Generator().manual_seed(0))
Y = torch.sin(4 * X[:, 0]) + 0.1 * torch.cos(99 * X[:, 1])
ROWS = data.TensorDataset(X, Y)


class Model(pl.LightningModule):
    """Its features are the inputs, so the posterior shows which rows it has."""

    def __init__(self):
        super().__init__()
        self.head = grf.GPHead(2)

    def training_step(self, batch, index):
        return self.head.loss(*batch)

    def configure_optimizers(self):
        return torch.optim.Adam(self.parameters(), lr=0.01)


def fitted(model, *loaders, callbacks=(), **options):
    trainer(callbacks=[ConditionHead(method=grf.Exact()), *callbacks], **{"max_epochs": 1, **options}).fit(
        model, *loaders
    )
    return model


def rows_of(posterior):
    return torch.cdist(posterior.x.float(), X).argmin(1).tolist()


class Stream(data.IterableDataset):
    def __init__(self, rows):
        self.rows = rows

    def __iter__(self):
        return (ROWS[row % 60] for row in (range(self.rows) if self.rows else itertools.count()))


def own_generator():
    return torch.Generator().manual_seed(1)


LOADERS = {
    "drop_last": (lambda: data.DataLoader(ROWS, 32, shuffle=True, drop_last=True), range(60)),
    "batch sampler": (
        lambda: data.DataLoader(ROWS, batch_sampler=data.BatchSampler(data.RandomSampler(ROWS), 32, True)),
        range(60),
    ),
    "weights": (
        lambda: data.DataLoader(ROWS, 20, sampler=data.WeightedRandomSampler([0] * 20 + [1, 5] * 20, 40)),
        range(20, 60),
    ),
    "few draws": (
        lambda: data.DataLoader(ROWS, 5, sampler=data.RandomSampler(ROWS, True, 10, own_generator())),
        range(60),
    ),
    "first rows": (lambda: data.DataLoader(ROWS, 8, sampler=data.SequentialSampler(range(30))), range(30)),
    "subset": (
        lambda: data.DataLoader(ROWS, 8, sampler=data.SubsetRandomSampler(torch.arange(5, 50, 2))),
        range(5, 50, 2),
    ),
    "one share": (
        lambda: data.DataLoader(ROWS, 8, sampler=data.DistributedSampler(ROWS, 2, 1, shuffle=False)),
        range(1, 60, 2),
    ),
    "whole batches": (
        lambda: data.DataLoader(ROWS, None, sampler=data.BatchSampler(data.RandomSampler(ROWS), 32, True)),
        range(60),
    ),
    "stream": (lambda: data.DataLoader(Stream(50), 20), range(50)),
}


@pytest.mark.parametrize("name", LOADERS)
def test_each_row_that_is_yielded_counts_once(name):
    build, expected = LOADERS[name]
    assert rows_of(fitted(Model(), build()).head.posterior) == list(expected)
    module = FieldModule(grf.RandomField(), grf.Vecchia(5))
    trainer(max_epochs=1).fit(module, build())
    assert rows_of(module.posterior) == list(expected)


def test_a_samplers_own_generator_is_left_alone():
    ends = []
    for callbacks in ([], [ConditionHead(calibrate=False)]):
        loader = data.DataLoader(ROWS, 20, shuffle=True, generator=(generator := own_generator()))
        trainer(callbacks=callbacks, max_epochs=2).fit(Model(), loader)
        ends.append(generator.get_state())
    assert torch.equal(*ends)


@pytest.mark.parametrize("limit", [{"limit_train_batches": 5}, {"max_steps": 5}])
def test_an_endless_stream_is_read_as_far_as_training_reads_it(limit):
    loader = data.DataLoader(Stream(None), 20)
    assert rows_of(fitted(Model(), loader, **limit).head.posterior) == list(range(60))
    with pytest.warns(grf.GRFWarning, match="goes on beyond 5 batches"):
        trainer(max_epochs=1, **limit).fit(module := FieldModule(grf.RandomField(), grf.Vecchia(5)), loader)
    assert rows_of(module.posterior) == list(range(60))


def test_length_buckets_and_skipped_batches():
    class Pooling(Model):
        def training_step(self, batch, index):
            return None if batch[0].shape[1] == 3 else self.head.loss(batch[0].mean(1), batch[1])

    sequences = [(X[row].expand(1 + row % 3, 2), Y[row]) for row in range(60)]
    loader = data.DataLoader(sequences, batch_sampler=[list(range(start, 60, 3)) for start in range(3)])
    assert sorted(rows_of(fitted(Pooling(), loader).head.posterior)) == [row for row in range(60) if row % 3 < 2]


def test_several_loaders_of_other_lengths():
    class Joining(Model):
        def training_step(self, batch, index):
            return self.head.loss(*map(torch.cat, zip(batch["a"], batch["b"], strict=True)))

    def loaders(split):
        parts = {"a": range(split), "b": range(split, 60)}
        return {name: data.DataLoader(data.Subset(ROWS, rows), 10, shuffle=True) for name, rows in parts.items()}

    assert sorted(rows_of(fitted(Joining(), loaders(15)).head.posterior)) == list(range(60))
    trainer(max_epochs=1).fit(module := FieldModule(grf.RandomField(), grf.Vecchia(5)), loaders(15))
    assert rows_of(module.posterior) == list(range(60))
    with pytest.raises(ValueError, match=r"differ so much.*ConditionHead\(loader\)"):
        fitted(model := Joining(), loaders(2))
    assert not model.head._losses  # It was refused before any training.


@pytest.mark.parametrize("parts", [(slice(0, None, 2), slice(1, None, 2)), (slice(None), slice(None))])
def test_two_losses_in_a_step_and_nothing_after_them(parts):
    class Twice(Model):
        steps = 0

        def training_step(self, batch, index):
            loss = sum(self.head.loss(batch[0][part], batch[1][part]) for part in parts)
            self.steps += 1
            return loss

    model = fitted(Twice(), data.DataLoader(ROWS, 20))
    assert sorted(rows_of(model.head.posterior)) == list(range(60)) and model.steps == 3


def test_reloaded_loaders():
    class Growing(pl.LightningDataModule):
        def train_dataloader(self):
            return data.DataLoader(data.Subset(ROWS, range(20 * (self.trainer.current_epoch + 1))), 10)

    options = {"max_epochs": 2, "reload_dataloaders_every_n_epochs": 1}
    assert rows_of(fitted(Model(), Growing(), **options).head.posterior) == list(range(40))
    with pytest.raises(ValueError, match="reloaded with other rows"):
        trainer(**options).fit(FieldModule(grf.RandomField(), grf.Vecchia(5)), Growing())


def test_augmentation_is_left_out_or_warned_of():
    class Shifting(Model):
        def on_before_batch_transfer(self, batch, index):
            return batch[0] + 100 * self.trainer.training, batch[1]

    assert torch.equal(fitted(Shifting(), data.DataLoader(ROWS, 20)).head.posterior.x, X.double())

    def noisy(rows):
        x, y = data.default_collate(rows)
        return x + torch.randn_like(x), y

    with pytest.warns(grf.GRFWarning, match=r"augmented.*ConditionHead\(loader\)"):
        fitted(Model(), data.DataLoader(ROWS, 20, collate_fn=noisy))


def test_a_loader_that_can_be_read_only_once_is_refused():
    with pytest.raises(ValueError, match=r"only once.*ConditionHead\(loader\)"):
        fitted(Model(), iter(data.DataLoader(ROWS, 20)))


@pytest.mark.parametrize("batches", [0, 1.0])
def test_validation_calibrates_unless_it_is_off(batches):
    class Validated(Model):
        def validation_step(self, batch, index):
            assert self.head(batch[0]).mean.isfinite().all()

    loaders = data.DataLoader(ROWS, 20), data.DataLoader(data.TensorDataset(X, Y + 30), 20)
    head = fitted(Validated(), *loaders, limit_val_batches=batches, num_sanity_val_steps=1).head
    assert (head(X).stddev.mean() > 10) == bool(batches)


def test_a_timed_checkpoint_of_the_weights_is_ready(tmp_path):
    interval = datetime.timedelta(microseconds=1)
    saver = pl.callbacks.ModelCheckpoint(tmp_path, train_time_interval=interval, save_weights_only=True)
    fitted(Model(), data.DataLoader(ROWS, 20), callbacks=[saver])
    assert Model.load_from_checkpoint(saver.best_model_path).head.is_current()


def test_a_data_module_gives_the_rows_outside_a_fit():
    class Data(pl.LightningDataModule):
        def train_dataloader(self):
            return data.DataLoader(data.Subset(ROWS, range(30)), batch_size=10)

        predict_dataloader = train_dataloader

    class Predicting(Model):
        def predict_step(self, batch):
            return self.head(batch[0]).mean

    trainer(callbacks=[ConditionHead()]).predict(model := Predicting(), Data())
    assert rows_of(model.head.posterior) == list(range(30))


def test_batches_that_are_skipped_by_number_or_while_warming_up_lose_no_rows(tmp_path):
    class Skipping(Model):
        def training_step(self, batch, index):
            return self.head.loss(*batch) if self.current_epoch and index % 2 else None

    saver = pl.callbacks.ModelCheckpoint(tmp_path)
    model = fitted(Skipping(), data.DataLoader(ROWS, 10, shuffle=True), callbacks=[saver], max_epochs=2)
    assert rows_of(model.head.posterior) == list(range(60))


def test_rows_that_a_curriculum_has_not_reached_stay_out():
    class Curriculum(data.Sampler):
        def set_epoch(self, epoch):
            self.rows = range(20 * (epoch + 1))

        def __iter__(self):
            return iter(getattr(self, "rows", range(20)))

    model = fitted(Model(), data.DataLoader(ROWS, 10, sampler=Curriculum()), max_epochs=2)
    assert rows_of(model.head.posterior) == list(range(40))
