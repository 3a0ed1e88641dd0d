"""A field together with the data that it has seen."""

import os
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import torch
from gpytorch.distributions import MultitaskMultivariateNormal, MultivariateNormal
from torch import Tensor, nn

from torchgrf.base.errors import check_count, warn
from torchgrf.base.files import PathLike
from torchgrf.base.randomness import seeded_generator
from torchgrf.base.roles import interval_about, named_values
from torchgrf.base.transforms import refuse_transforms
from torchgrf.data.extras import RawData
from torchgrf.model.field import RandomField
from torchgrf.protocol.method import Method
from torchgrf.results.effects import effects_table
from torchgrf.results.exporting import exported
from torchgrf.results.inference import DRAWS
from torchgrf.results.labels import entry_labels
from torchgrf.results.normals import without_floor
from torchgrf.results.predicting import Predicting, is_joint
from torchgrf.results.prediction import Prediction, normal_quantile
from torchgrf.results.summary import relevance, summarize
from torchgrf.results.totals import total_of
from torchgrf.storage.model import read_model, write_model

if TYPE_CHECKING:
    import pandas as pd


class Posterior(Predicting):
    r"""A random field together with the data that it has seen, ready to predict.

    You get one from `fit`, `condition` or `load`, and do not construct it yourself. Suppose that the values $y$ were
    observed at the locations $X$, and that the field has the mean $\mu$, the kernel $k$ and a diagonal matrix $D$ of
    noise variances. With $\Sigma = k(X, X) + D$, the field at a new location $x$ is normal with

    $$
    \text{mean} = \mu(x) + k(x, X)\, \Sigma^{-1} (y - \mu(X)), \qquad
    \text{variance} = k(x, x) - k(x, X)\, \Sigma^{-1} k(X, x).
    $$

    Geostatistics calls this prediction kriging. `Exact` computes it as written, and the methods for large data
    approximate it.

    A posterior is a snapshot, with its own copy of the field and of the data. It is an `nn.Module` that can be saved,
    pickled or deep-copied. It follows `.to()` to another device, but always stays in float64. Its results are
    differentiable with respect to the new locations.

    Attributes:
        field (RandomField): The posterior's own copy of the field. Changing the field that was fitted does not affect
            it.
        report (Report): A record of the method that was used, and of how the fit went.

    Examples:
        >>> x = torch.linspace(0, 1, 30)
        >>> y = torch.sin(6 * x) + 0.1 * torch.randn(30)
        >>> posterior = grf.fit(grf.RandomField(), x, y)
        >>> posterior.report.converged
        True
        >>> posterior.predict([0.25, 0.75]).mean.round()
        tensor([ 1., -1.], dtype=torch.float64)
    """

    @property
    def tasks(self) -> list[Any]:
        """The label of each output, in the order of the outputs' axis in a prediction.

        The labels come from the `task` of the training data, or from the column names of its `y`. An output that has no
        label is listed by its number.
        """
        labels = self._labels()
        return [*labels, *range(len(labels), self._shape.outputs)]

    def predict(
        self,
        x: Any,
        noise: bool = False,
        *,
        joint: bool | None = None,
        covariates: Any = None,
        noise_variance: Any = None,
        task: Any = None,
        mean_uncertainty: bool = False,
        parameter_uncertainty: bool | None = None,
        offset: Any = None,
        trials: Any = None,
        groups: Any = None,
    ) -> Prediction:
        """Predict the mean and the variance of the field at new locations.

        With a kernel that you named, the variances treat the fitted parameters as known, unless you ask otherwise.

        Args:
            x: The new locations, `(k, d)`, or `(k,)` in one dimension. Batches of locations, `(..., k, d)`, are also
                taken, and each batch is predicted apart from the others.
            noise: Whether to predict a new observation, noise included, rather than the noise-free field. With a
                likelihood that is not Gaussian, `False` describes the latent field. `True` then describes a new
                observation, whose mean is a probability, an expected count or an expected amount.
            joint: With the Vecchia methods, whether a new point conditions on other new points as well as on the data.
                That is closer to exact kriging inside wide gaps. However, a point's result then depends slightly on
                which other points are asked for, and its gradient is unreliable. If `None`, predictions are joint
                unless `x` requires a gradient. Pass `False` if results must not depend on how you batch them.
            covariates: The covariates at the new locations, `(k, q)`, if the field has any. With batches of locations
                they have the same leading axes as `x`.
            noise_variance: Known error variances of the new observations, in the shapes that `fit` takes. They are
                added to the field's own noise, and need `noise=True`.
            task: The output to predict, as one label or number for all rows, or one for each row `(k,)`. If `None`, all
                outputs are predicted.
            mean_uncertainty: Whether to treat the coefficients of the linear mean as unknown, which is called universal
                kriging. It widens the variances, most of all far from the data. `Exact`, `Vecchia`, `EMVecchia`
                and `VariationalVecchia` support it.
            parameter_uncertainty: Whether to include the error of all the fitted parameters, the mean's among them. The
                means stay as they are, and the call takes up to 33 times as long. If `None`, it is on for
                `RandomField("auto")` with fewer than 100 values for each parameter, and otherwise off.
            offset: What is added to the mean or the latent value of each new row, as in `fit`. It is 0 if it is not
                given.
            trials: For a binomial likelihood, the number of trials in each new row. It is 1 if it is not given.
            groups: If the field was fitted with groups, those of the new rows, `(k,)` or `(k, c)`. Their intercepts are
                part of the prediction. An unseen label is a new group, whose intercept is unknown. So is a missing
                label, for each row by itself, and that goes for a column that a frame lacks and for `None` too.

        Returns:
            A `Prediction` whose mean and variance have the layout of the training `y`, which is
                `([replicates,] k[, outputs])`. Any batch axes come just before k. With `task` there is no axis of
                outputs. With a categorical likelihood they are `(k, classes)`, and hold logits or probabilities.

        Examples:
            >>> x = torch.linspace(0, 1, 30)
            >>> field = grf.RandomField(grf.Matern(lengthscale=0.3, variance=1.0), "zero", grf.Nugget(0.01))
            >>> posterior = grf.condition(field, x, torch.sin(6 * x))
            >>> signal = posterior.predict([0.25, 0.75])
            >>> observation = posterior.predict([0.25, 0.75], noise=True)
            >>> observation.variance - signal.variance
            tensor([0.0100, 0.0100], dtype=torch.float64)
        """
        extras = {"covariates": covariates, "noise_variance": noise_variance, "offset": offset, "trials": trials}
        given = RawData(x, task=task, groups=groups, **extras)
        return self._predict(given, noise, is_joint(joint, x), self._doubt(mean_uncertainty, parameter_uncertainty))

    def predict_mean(
        self,
        x: Any,
        *,
        joint: bool | None = None,
        covariates: Any = None,
        task: Any = None,
        offset: Any = None,
        groups: Any = None,
    ) -> Tensor:
        """Predict the mean of the field alone, which is `predict(x).mean`.

        With exact kriging, a variance takes a number of operations that is quadratic in the data, and a mean a number
        that is linear. So this is many times quicker after an `Exact` fit. Other methods save little or nothing.

        Args:
            x: The new locations, `(k, d)`, or `(k,)` in one dimension, or batches of them, `(..., k, d)`.
            joint: As in `predict`.
            covariates: The covariates at the new locations, `(k, q)`, if the field has any.
            task: The output to predict, as in `predict`.
            offset: What is added to each mean. With a likelihood that is not Gaussian, the result is the latent mean.
                A probability or an expected count needs the variance, so use `predict(x, noise=True)` for those.
            groups: The groups of the new rows, as in `predict`.

        Returns:
            The means, in the layout of the training `y`, which is `([replicates,] k[, outputs])`.

        Examples:
            >>> x = torch.linspace(0, 1, 30)
            >>> posterior = grf.fit(grf.RandomField(), x, torch.sin(6 * x) + 0.1 * torch.randn(30))
            >>> posterior.predict_mean([0.25, 0.75]).round()
            tensor([ 1., -1.], dtype=torch.float64)
        """
        given = RawData(x, task=task, covariates=covariates, offset=offset, groups=groups)
        return self._answer(partial(self._means, is_joint(joint, x)), given, noise=False)[0]

    def forward(self, x: Any, noise: bool = False, **options: Any) -> Prediction:
        """Predict by calling the posterior, which is the same as calling `predict`.

        Args:
            x: The new locations, `(k, d)`.
            noise: Whether to predict a new observation rather than the noise-free field.
            **options: Any keyword arguments of `predict`.

        Returns:
            The `Prediction` that `predict` gives.
        """
        return self.predict(x, noise, **options)

    def sample(
        self,
        x: Any,
        n: int = 1,
        seed: int | None = None,
        *,
        noise: bool = False,
        covariates: Any = None,
        noise_variance: Any = None,
        task: Any = None,
        mean_uncertainty: bool = False,
        parameter_uncertainty: bool | None = None,
        offset: Any = None,
        trials: Any = None,
        groups: Any = None,
    ) -> Tensor:
        """Draw plausible versions of the field at new locations.

        Each draw is joint over all the locations, so nearby values vary together. Torch's global random generator is
        neither read nor advanced, and so `torch.manual_seed` has no effect on the draws.

        Args:
            x: The new locations, `(k, d)`, or batches of them, `(..., k, d)`. Each batch is drawn apart from the
                others, so flatten a grid to `(k, d)` first.
            n: The number of draws.
            seed: Makes the draws repeatable. Without it, each call draws afresh.
            noise: Whether to draw new observations, noise included, rather than the noise-free field.
            covariates: The covariates at the new locations, `(k, q)`, if the field has any.
            noise_variance: Known error variances of the new observations, as in `predict`.
            task: The output to draw, as one label or number for all rows, or one for each row `(k,)`.
            mean_uncertainty: Whether the draws include the error of the mean's coefficients, as in `predict`. An
                average over a wide area needs that.
            parameter_uncertainty: Whether they include the error of all the fitted parameters, as in `predict`.
            offset: What is added to the latent value of each new row, as in `predict`.
            trials: The number of binomial trials in each new row, as in `predict`.
            groups: The groups of the new rows, as in `predict`.

        Returns:
            The draws, `(n, [replicates,] k[, outputs])`. Any batch axes come just before k. With a categorical
                likelihood they are logits, `(n, k, classes)`, or with `noise` the numbers of classes, `(n, k)`.

        Examples:
            >>> x = torch.linspace(0, 1, 30)
            >>> field = grf.RandomField(grf.Matern(lengthscale=0.3, variance=1.0), "zero", grf.Nugget(0.01))
            >>> posterior = grf.condition(field, x, torch.sin(6 * x))
            >>> posterior.sample([0.25, 0.5, 0.75], 100, seed=0).shape
            torch.Size([100, 3])
        """
        check_count("n", n, 1)
        extras = {"covariates": covariates, "noise_variance": noise_variance, "offset": offset, "trials": trials}
        given = RawData(x, task=task, groups=groups, **extras)
        doubt = self._doubt(mean_uncertainty, parameter_uncertainty)
        return self._sample(given, n, noise, seeded_generator(seed).initial_seed(), doubt)

    def distribution(
        self,
        x: Any,
        noise: bool = False,
        *,
        joint: bool | None = None,
        covariates: Any = None,
        noise_variance: Any = None,
        task: Any = None,
        mean_uncertainty: bool = False,
        parameter_uncertainty: bool | None = None,
        offset: Any = None,
        groups: Any = None,
    ) -> MultivariateNormal:
        """Return the joint normal distribution of the field at new locations, as a GPyTorch object.

        Its means and variances are those that `predict` gives with the same `joint`, and its correlations are always
        those of the joint prediction. Its covariance is lazy, which means that means, variances and samples need no k x
        k matrix. That matrix is formed at once only if `x` requires a gradient or holds batches.

        With a likelihood that is not Gaussian, it describes the latent field.

        Args:
            x: The new locations, `(k, d)`, or batches of them, `(..., k, d)`.
            noise: Whether to describe new observations, noise included. This needs a Gaussian likelihood.
            joint: Whether new points also condition on each other, as in `predict`.
            covariates: The covariates at the new locations, `(k, q)`, if the field has any.
            noise_variance: Known error variances of the new observations, as in `predict`.
            task: The output to describe, as one label or number for all rows, or one for each row `(k,)`.
            mean_uncertainty: Whether to include the error of the mean's coefficients, as in `predict`.
            parameter_uncertainty: Whether to include the error of all the fitted parameters, as in `predict`.
            offset: What is added to the mean of each new row, as in `predict`.
            groups: The groups of the new rows, as in `predict`.

        Returns:
            A `MultivariateNormal`, or a `MultitaskMultivariateNormal` if there are several outputs and no `task`. Its
                batch axes are any replicates or classes, followed by any batch axes of `x`.

        Examples:
            >>> x = torch.linspace(0, 1, 30)
            >>> field = grf.RandomField(grf.Matern(lengthscale=0.3, variance=1.0), "zero", grf.Nugget(0.01))
            >>> posterior = grf.condition(field, x, torch.sin(6 * x))
            >>> posterior.distribution([0.25, 0.5, 0.75]).covariance_matrix.shape
            torch.Size([3, 3])
        """
        if noise and self.field.likelihood is not None:
            raise ValueError("New values of this likelihood are not normal. Use predict or sample with noise=True.")
        given = RawData(
            x, task=task, covariates=covariates, noise_variance=noise_variance, offset=offset, groups=groups
        )
        doubt = self._doubt(mean_uncertainty, parameter_uncertainty)
        mean, operator = self._joint(given, noise, is_joint(joint, x), doubt)
        if (outputs := self._shape.outputs) > 1 and task is None:
            return without_floor(MultitaskMultivariateNormal(mean.unflatten(-1, (-1, outputs)), operator))
        return without_floor(MultivariateNormal(mean, operator))

    def total(
        self,
        x: Any,
        weights: Any = None,
        *,
        by: Any = None,
        covariates: Any = None,
        task: Any = None,
        offset: Any = None,
        trials: Any = None,
        groups: Any = None,
        mean_uncertainty: bool = True,
        parameter_uncertainty: bool | None = None,
        draws: int = 1000,
        seed: int = 0,
    ) -> Prediction:
        """Predict a weighted sum of the expected values at some locations, such as the total or average of an area.

        The errors of nearby locations go together, so the variance of a sum is not the sum of their variances. With a
        likelihood that is not Gaussian, the expected values are probabilities, counts or amounts. The sum leaves out
        the noise of single observations.

        Args:
            x: The locations, `(k, d)`, such as the centres of the cells of a grid.
            weights: One number, or one for each row, `(k,)`, such as each cell's area. If `None`, it is 1. For an
                average, pass `1 / k`.
            by: A label for each row, `(k,)`. Each label then gets a sum of its own, in sorted order.
            covariates: The covariates at the locations, `(k, q)`, if the field has any.
            task: The output to sum, as in `predict`. If `None`, each output has its own sum.
            offset: What is added to the mean or the latent value of each row, as in `predict`.
            trials: The number of binomial trials in each row, as in `predict`.
            groups: The groups of the rows, as in `predict`.
            mean_uncertainty: Whether to include the error of the mean's coefficients, as in `predict`.
            parameter_uncertainty: Whether to include the error of all the fitted parameters, as in `predict`.
            draws: The number of joint draws behind the variance and the quantiles. Up to 3,000 Gaussian values need
                none.
            seed: The seed of those draws.

        Returns:
            A `Prediction` with the shape `([replicates,] [labels,] [outputs])`, which is `()` for a single sum.

        Examples:
            >>> x = torch.linspace(0, 1, 30)
            >>> posterior = grf.fit(grf.RandomField(), x, 4 * x + 0.1 * torch.randn(30))
            >>> posterior.total(x, 1 / 15, by=x > 0.5).mean.round()  # the average of each half
            tensor([1., 3.], dtype=torch.float64)
        """
        check_count("draws", draws, 2)
        check_count("seed", seed)
        refuse_transforms("total")
        given = RawData(x, task=task, covariates=covariates, offset=offset, trials=trials, groups=groups)
        doubt = self._doubt(mean_uncertainty and not self.field.has_classes, parameter_uncertainty)
        return total_of(self, given, weights, by, doubt, draws, seed)

    def update(
        self,
        x: Any,
        y: Any,
        method: Method | None = None,
        *,
        covariates: Any = None,
        noise_variance: Any = None,
        task: Any = None,
        offset: Any = None,
        trials: Any = None,
        groups: Any = None,
    ) -> "Posterior":
        """Return a new posterior that has also seen more observations.

        Nothing is trained, and this posterior is not changed. `Exact` and `Vecchia` add a few rows to the work that is
        already done. They start afresh when the added rows exceed an eighth of the others, when replicates have
        different gaps, or when a repeat of a site is to be merged. Other methods always start afresh.

        Args:
            x: The locations of the new observations, `(k, d)`.
            y: Their values, in the layout of the training `y`. Any or all of them may be NaN.
            method: A method to use from now on in place of `report.method`, for instance when the data have outgrown
                `Exact`. Giving one conditions on all the data afresh.
            covariates: The covariates of the new rows, `(k, q)`, if the field has any.
            noise_variance: Known error variances of the new values, as in `fit`.
            task: For data in long format, the output of each new row, `(k,)`.
            offset: What is added to the latent value of each new row, as in `fit`.
            trials: The number of binomial trials in each new row, as in `fit`.
            groups: The groups of the new rows, if the field was fitted with groups. They may include new labels.

        Returns:
            A `Posterior` with the same parameters, conditioned on the old and the new data.

        Examples:
            >>> x = torch.linspace(0, 1, 30)
            >>> field = grf.RandomField(grf.Matern(lengthscale=0.3, variance=1.0), "zero", grf.Nugget(0.01))
            >>> posterior = grf.condition(field, x, torch.sin(6 * x))
            >>> larger = posterior.update([2.0], [5.0])
            >>> larger.predict([2.0]).mean.round()
            tensor([5.], dtype=torch.float64)
        """
        refuse_transforms("Updating a posterior")
        extras = {"covariates": covariates, "noise_variance": noise_variance, "offset": offset, "trials": trials}
        with torch.inference_mode(False), torch.no_grad():
            more, names = self._reader().observations(RawData(x, y, task=task, groups=groups, **extras))
            return self._with_rows(more, names, method)

    def group_effects(self) -> "pd.DataFrame":
        """Return the random intercept of each group in the data.

        An intercept is drawn towards zero, the more so the fewer values its group has. The standard deviations treat
        the mean and all other parameters as known. With a likelihood that is not Gaussian, both are on the latent
        scale.

        Returns:
            A pandas table with the columns `group`, `label`, `mean` and `stddev`. `group` is the name of a column of
                `groups`, or its number. Replicates add a column `replicate`, classes a column `class`, and outputs with
                means of their own a column `output`.

        Examples:
            >>> x, vessel = torch.rand(60), ["Ada", "Bea", "Cy"] * 20
            >>> y = torch.sin(6 * x) + torch.tensor([1.0, 0.0, -1.0]).repeat(20) + 0.1 * torch.randn(60)
            >>> effects = grf.fit(grf.RandomField(), x, y, groups=vessel).group_effects()
            >>> effects["label"].tolist(), effects["mean"].round().abs().tolist()
            (['Ada', 'Bea', 'Cy'], [1.0, 0.0, 1.0])
        """
        if self.groups is None:
            raise ValueError("The field was fitted without groups. Pass groups= to fit.")
        table = effects_table(self._ready()[1], self._usable_data(), self._names, self.tasks)
        if self.field.has_classes:
            table.insert(0, "class", [self.classes[number] for number in table.pop("replicate")])
        return table

    def standard_errors(self, *, draws: int = DRAWS, seed: int = 0) -> dict[str, Tensor]:
        """Estimate how uncertain each trained parameter is.

        The standard errors are the square roots of the diagonal of the inverse Fisher information, which is the
        expected curvature of the negative log-likelihood. They assume that the model is right. What you get depends on
        the method:

        - `Exact` and `Vecchia` use their own likelihood, and `EMVecchia` uses that of plain `Vecchia`.
        - `Composite` gives sandwich estimates, which allow for its objective not being a true likelihood.
        - `VariationalVecchia` uses the curvature of its lower bound, which takes about as long as the fit did.
        - `SPS`, `GSPS` and `FixedRank` have none, and raise a `ValueError`.

        A parameter that is at a boundary, or that the data do not determine, gets NaN and a warning. With more than
        three outputs, or with a `rank`, the correlations between the outputs are left out.

        Args:
            draws: After a `Composite` fit, the number of simulated data sets behind the estimate. It is at least 10.
            seed: The seed of those simulations.

        Returns:
            A dict from the name of each trained parameter, as `summary` shows it, to standard errors in its shape.

        Examples:
            >>> x = torch.linspace(0, 1, 30)
            >>> posterior = grf.fit(grf.RandomField(), x, torch.sin(6 * x) + 0.1 * torch.randn(30))
            >>> bool(posterior.standard_errors()["kernel.lengthscale"] > 0)
            True
        """
        check_count("draws", draws, 10)
        errors = self._infer().errors(draws, seed)
        if lacking := [name for name, error in errors.items() if error.isnan().any()]:
            warn(
                f"At a boundary, or not determined by the data, and so without a standard error: {', '.join(lacking)}. "
                "Hold it fixed or drop it."
            )
        return errors

    def confidence_intervals(
        self, level: float = 0.95, *, draws: int = DRAWS, seed: int = 0
    ) -> dict[str, tuple[Tensor, Tensor]]:
        r"""Return a confidence interval for each trained parameter, based on `standard_errors`.

        An interval reaches $z$ standard errors to each side of the estimate, where $z$ is the normal quantile for
        `level`. It is symmetric on the log scale for a positive parameter, and on the scale of $\operatorname{artanh}$
        for a correlation. The interval of a noise variance starts at zero if the data cannot tell it from zero.

        Args:
            level: The probability that an interval is meant to cover the true value, between 0 and 1.
            draws: After a `Composite` fit, the number of simulated data sets, as in `standard_errors`.
            seed: The seed of those simulations.

        Returns:
            A dict from the name of each parameter to its lower and upper limits, each in the parameter's shape.

        Examples:
            >>> x = torch.linspace(0, 1, 30)
            >>> posterior = grf.fit(grf.RandomField(), x, torch.sin(6 * x) + 0.1 * torch.randn(30))
            >>> lower, upper = posterior.confidence_intervals(0.9)["kernel.lengthscale"]
            >>> bool(lower < posterior.field.kernel.lengthscale < upper)
            True
        """
        quantile = normal_quantile(level)
        errors = self.standard_errors(draws=draws, seed=seed)
        values = {name: value for name, value, _ in named_values(self.field)}
        return {name: interval_about(self.field, name, values[name], quantile * errors[name]) for name in errors}

    def log_likelihood(self) -> float:
        r"""Return the log density of the training data, $\log p(y)$, at the present parameters.

        Priors are not included. With `reml=True` it is the restricted log-likelihood, and with `VariationalVecchia` it
        is an estimate of the evidence lower bound. `EMVecchia` reports the likelihood of plain `Vecchia`. `Composite`,
        `SPS`, `GSPS` and `FixedRank` have none, and raise a `ValueError`.

        Returns:
            The log-likelihood, summed over all values. Compare it only between fits by one method to the same values.

        Examples:
            >>> field = grf.RandomField(grf.Matern(lengthscale=1.0, variance=0.5), "zero", grf.Nugget(0.5))
            >>> round(grf.condition(field, [0.0], [0.0]).log_likelihood(), 3)  # a standard normal at zero
            -0.919
        """
        return self._infer().log_likelihood

    def aic(self) -> float:
        r"""Return Akaike's information criterion, which weighs a model's fit against its number of parameters.

        $$
        \text{AIC} = 2 \times (\text{number of trained parameters}) - 2 \log p(y)
        $$

        After a fit with `reml=True`, the mean's coefficients are not counted, and the criterion compares only with
        other such fits that have the same mean.

        Returns:
            The criterion. Among fits by one method to the same values, lower is better.

        Raises:
            ValueError: If the method has no likelihood, if the fit did not converge, if the parameters have changed
                since, or if the field has priors or a `BasisKernel`. Use `cross_validate` in those cases.

        Examples:
            >>> x = torch.linspace(0, 1, 30)
            >>> posterior = grf.fit(grf.RandomField(), x, torch.sin(6 * x) + 0.1 * torch.randn(30))
            >>> round(posterior.aic() + 2 * posterior.log_likelihood())  # a mean, a lengthscale and two variances
            8
        """
        return self._infer().aic()

    def summary(self, *, errors: bool | None = None) -> str:
        """Describe the method, how the fit ended, and the value of each parameter.

        With more than five tasks, the table gives the range of each parameter over the tasks.

        Args:
            errors: Whether to add standard errors, 95% intervals, the log-likelihood and the AIC. If `None`, those that
                the method has are added after a fit that converged, unless they would take long to compute.

        Returns:
            Several lines of text, to be printed.

        Examples:
            >>> x = torch.linspace(0, 1, 30)
            >>> posterior = grf.fit(grf.RandomField(), x, torch.sin(6 * x) + 0.1 * torch.randn(30))
            >>> "kernel.lengthscale" in posterior.summary()
            True
        """
        report, found, lines, remarks = self.report, {}, [], []
        if changed := self._changed() and bool(report.history):
            remarks.append("The parameters have been changed since the fit.")
        if errors or (errors is None and report.converged and report.history and not changed):
            inference = self._infer()
            if kind := inference.likelihood_name():
                aic = "" if inference.why_no_aic() else f"; AIC: {inference.aic():,.3f}"
                lines.append(f"{kind}: {inference.log_likelihood:,.3f}{aic}")
            if errors:
                found = inference.errors(DRAWS, 0)
            else:
                found = inference.quick_errors(DRAWS)
                remarks += filter(None, [inference.why_errors_wait()])
        labels, data = entry_labels(self.field, self._names), self._data()
        remarks = [*relevance(self.field, data, self._names.get("x")), *remarks]
        return summarize(self.field, report, data, self.tasks, found, lines, remarks, labels)

    def export(self) -> nn.Module:
        """Return a plain module that predicts new observations, for `torch.export` or ONNX.

        It maps numbers `(k, d)` to a mean and a variance, as `predict(x, noise=True)` does with the parameters taken as
        known. It also takes tensors as `covariates`, `offset` and `task`. It needs no compiler, and does not follow
        later changes to this posterior.

        For up to 5,000 values its means are those of exact kriging, and its variances are at most about 1% higher. For
        more, it uses up to 512 neighbours, and warns if those leave it far from `predict`. ONNX cannot run that form.

        Returns:
            The module, which computes in float64.

        Examples:
            >>> x = torch.rand(100, 2)
            >>> module = grf.fit(grf.RandomField(), x, torch.sin(6 * x[:, 0]) + 0.1 * torch.randn(100)).export()
            >>> mean, variance = module(torch.rand(3, 2))
            >>> mean.shape
            torch.Size([3])
        """
        return exported(self)

    def save(self, path: PathLike) -> None:
        """Write the field, the training data and the report to one file, which `load` reads.

        The file is written atomically, so a failure never leaves half a file. Remember that whoever gets the file also
        gets the training data.

        Args:
            path: Where to write. By convention the name ends in `.grf`. A sharded posterior writes a folder.

        Examples:
            >>> field = grf.RandomField(grf.Matern(lengthscale=0.3, variance=1.0), "zero", grf.Nugget(0.01))
            >>> grf.condition(field, [0.0, 1.0], [2.0, 3.0]).save("model.grf")
        """
        write_model(path, self.field, self._data(), self.report, self._names)


def load(path: PathLike, field: RandomField | None = None) -> Posterior:
    """Read a posterior that `Posterior.save` wrote.

    No code in the file is run. A file that is truncated, is not a saved model, or needs a later release is refused.

    Args:
        path: The file, or the folder of a sharded posterior, which all ranks must open together.
        field: A field that is built as the saved one was. It is needed only if the model has modules of your own that
            you have not passed to `register`. Those modules are copied from it and given the saved parameters, and the
            field itself is not changed.

    Returns:
        The `Posterior`, on the CPU.

    Examples:
        >>> field = grf.RandomField(grf.Matern(lengthscale=0.3, variance=1.0), "zero", grf.Nugget(0.01))
        >>> posterior = grf.condition(field, [0.0, 1.0], [2.0, 3.0])
        >>> posterior.save("model.grf")
        >>> torch.allclose(grf.load("model.grf").predict([0.5]).mean, posterior.predict([0.5]).mean)
        True
    """
    with torch.inference_mode(False):
        if isinstance(path, str | os.PathLike) and Path(path).expanduser().is_dir():
            from torchgrf.results.sharded import load_shards  # It builds on this module.

            return load_shards(path, field)
        return Posterior(*read_model(path, field))
