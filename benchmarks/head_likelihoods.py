"""`GPHead` for classes and mixed tasks, beside a linear head and vbll on the same network and steps. About 6 minutes.

All train on nine tenths of the training rows. The other tenth fits a temperature for each head, and the noise of the
linear one.
"""

from benchmarks.common import print_header, print_table, read_table, timed

FEATURES, BATCH, RATE, STEPS, SEEDS = 16, 256, 0.003, 2500, 2
UNSEEN = list("BHQX")
NHANES = dict.fromkeys(["systolic", "diastolic", "cholesterol", "hdl"], "gaussian")
NHANES |= dict.fromkeys(["diabetes", "smoked", "active"], "bernoulli")
NHANES |= dict.fromkeys(["bad_days", "pregnancies"], "negative_binomial")


def split(table, targets, rows=None):
    """Training, held-out and test rows, whose inputs are standardised. At most so many `rows` make the first two."""
    import torch

    x, y = (
        torch.tensor(part.to_numpy(float)).float() for part in (table.drop(columns=[*targets, "test"]), table[targets])
    )
    is_test = torch.tensor(table.test.to_numpy()) == 1
    x = ((x - x[~is_test].nanmean(0)) / (x - x[~is_test].nanmean(0))[~is_test].square().nanmean(0).sqrt()).nan_to_num(0)
    order = (~is_test).nonzero()[:, 0]
    order = order[torch.randperm(len(order), generator=torch.Generator().manual_seed(0))][:rows]
    return [(x[part], y[part].squeeze(1)) for part in (*order.tensor_split([len(order) * 9 // 10]), is_test)]


def trained(build, loss, data, steps, seed, batch=BATCH):
    """A network, and the head that `build` gives, once `loss(head, z, y)` has trained them."""
    import torch
    from torch import nn

    torch.manual_seed(seed)
    (x, y), width = data, 128
    network = nn.Sequential(nn.Linear(x.shape[1], width), nn.SiLU(), nn.Linear(width, width), nn.SiLU())
    network, head = network.append(nn.Linear(width, FEATURES)), build()
    optimizer = torch.optim.Adam([*network.parameters(), *head.parameters()], lr=RATE)
    schedule, generator = (
        torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps),
        torch.Generator().manual_seed(seed),
    )
    for _ in range(steps):
        rows = torch.randperm(len(x), generator=generator)[:batch]
        optimizer.zero_grad()
        loss(head, network(x[rows]), y[rows]).backward()
        optimizer.step()
        schedule.step()
    return network.requires_grad_(False), head.requires_grad_(False).eval()


def tempered(logits, held, loss):
    """The factor on the `logits` of the `held` rows that makes their `loss` least."""
    import torch

    return min(torch.logspace(-0.7, 0.7, 57), key=lambda factor: loss(factor * logits, held))


# Each of these returns the log probabilities of the classes, and how unfamiliar each input is, as functions.


def linear_classifier(data, held, classes, seed):
    import torch
    from torch.nn.functional import cross_entropy

    build = lambda: torch.nn.Linear(FEATURES, classes)  # noqa: E731
    network, head = trained(build, lambda head, z, y: cross_entropy(head(z), y.long()), data, STEPS, seed)
    factor = tempered(head(network(held[0])), held[1].long(), cross_entropy)
    return lambda x: (found := (factor * head(network(x))).log_softmax(1), -found.amax(1))


def vbll_classifier(data, held, classes, seed):
    import vbll
    from torch.nn.functional import cross_entropy

    build = lambda: vbll.DiscClassification(FEATURES, classes, 1 / len(data[0]), return_ood=True)  # noqa: E731
    network, head = trained(build, lambda head, z, y: head(z).train_loss_fn(y.long()), data, STEPS, seed)
    factor = tempered(head(network(held[0])).predictive.logits, held[1].long(), cross_entropy)
    return lambda x: ((factor * (found := head(network(x))).predictive.logits).log_softmax(1), -found.ood_scores)


def gp_classifier(data, held, classes, seed):
    import torchgrf as grf

    build = lambda: grf.GPHead(FEATURES, classes, likelihood="categorical")  # noqa: E731
    network, head = trained(build, grf.GPHead.loss, data, STEPS, seed)
    head.condition(network(data[0]), data[1]).calibrate(network(held[0]), held[1])
    return lambda x: ((found := head(network(x))).mean.log(), found.latent.variance[:, 0])


def letter_row(model, seed):
    import numpy as np
    import torch
    from sklearn.metrics import roc_auc_score

    table = read_table("classes_letter.csv.gz")
    table = table[~table.y.isin(UNSEEN) | (table.test == 1)]
    seen = sorted(set(table.y) - set(UNSEEN))
    data, held, (x, y) = split(table.assign(y=table.y.map(dict(zip(seen, range(26), strict=False)))), ["y"])
    seconds, predict = timed(model, data, held, len(seen), seed)
    known, (logs, doubt) = ~y.isnan(), predict(x)
    far = predict(5 * torch.randn(1000, x.shape[1], generator=torch.Generator().manual_seed(0)))[1]
    logs, labels = logs[known], y[known].long()
    flags = (
        roc_auc_score(np.r_[np.zeros(len(logs)), np.ones(len(other))], np.r_[doubt[known], other])
        for other in (doubt[~known], far)
    )
    return [
        (logs.argmax(1) != labels).double().mean().item(),
        -logs.gather(1, labels[:, None]).mean().item(),
        *flags,
        seconds,
    ]


def letters():
    import numpy as np

    models = {"linear": linear_classifier, "vbll": vbll_classifier, "`GPHead`": gp_classifier}
    rows = [
        [name, *np.mean([letter_row(model, seed) for seed in range(SEEDS)], 0).tolist()]
        for name, model in models.items()
    ]
    print_table(["head", "error", "log loss", "AUC, unseen classes", "AUC, far inputs", "seconds"], rows)


def linear_losses(kinds, data, held, test, steps, seed):
    """The log loss of each task under a linear head."""
    import torch
    from torch import distributions

    center = torch.stack([y.nanmean() for y in data[1].T])
    scale = (data[1] - center).square().nanmean(0).sqrt()

    def loss(number, f, shape, y):
        f, y = f[~y.isnan()], y[~y.isnan()]
        if kinds[number] == "gaussian":
            return -distributions.Normal(center[number] + scale[number] * f, scale[number] * shape.exp()).log_prob(y)
        if kinds[number] == "bernoulli":
            return -distributions.Bernoulli(logits=f).log_prob(y)
        return -distributions.NegativeBinomial(shape.exp(), logits=center[number].log() + f - shape).log_prob(y)

    def build():
        head = torch.nn.Linear(FEATURES, len(kinds))
        head.shapes = torch.nn.Parameter(torch.zeros(len(kinds)))
        return head

    def whole(head, z, y):
        return torch.cat([loss(k, *own) for k, own in enumerate(zip(head(z).T, head.shapes, y.T, strict=True))]).mean()

    network, head = trained(build, whole, data, steps, seed, BATCH // 2)
    found = []
    for k, shape in enumerate(head.shapes):

        def tuned(factor, x, y, k=k, shape=shape):
            f = head(network(x))[:, k]
            return loss(
                k, *((factor * f, shape) if kinds[k] == "bernoulli" else (f, shape + factor.log())), y[:, k]
            ).mean()

        found.append(tuned(tempered(1.0, held, lambda factor, rows: tuned(factor, *rows)), *test).item())
    return found


def gp_losses(kinds, data, held, test, steps, seed):
    import torchgrf as grf

    network, head = trained(
        lambda: grf.GPHead(FEATURES, len(kinds), likelihood=kinds), grf.GPHead.loss, data, steps, seed, BATCH // 2
    )
    head.condition(network(data[0]), data[1]).calibrate(network(held[0]), held[1])
    return (-head(network(test[0])).log_prob(test[1])).nanmean(0).tolist()


def tasks():
    import numpy as np

    tox21, nhanes, rows = read_table("tasks_tox21.csv.gz"), read_table("tasks_nhanes.csv.gz"), []
    for name, table, kinds in (
        ("tox21", tox21, dict.fromkeys(tox21.columns[24:-1], "bernoulli")),
        ("nhanes", nhanes, NHANES),
    ):
        for size, steps in ((None, 800), (600, 150)):
            parts, names = split(table, list(kinds), size), list(kinds.values())
            runs = [
                [timed(model, names, *parts, steps, seed) for seed in range(SEEDS)]
                for model in (linear_losses, gp_losses)
            ]
            seconds, losses = ([np.mean([run[k] for run in own], 0) for own in runs] for k in (0, 1))
            for kind in dict.fromkeys(names):
                linear, ours = (float(own[np.array(names) == kind].mean()) for own in losses)
                rows.append([name, len(parts[0][0]), kind, linear, ours, ours / linear, tuple(map(float, seconds))])
    print_table(["data", "rows", "tasks", "log loss, linear", "`GPHead`", "ratio", "seconds: linear, `GPHead`"], rows)


if __name__ == "__main__":
    print_header("vbll")
    letters()
    tasks()
