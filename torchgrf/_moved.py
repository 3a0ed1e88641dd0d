"""Former module paths and class names, which pickles, configs and programs still use. Entries are never removed.

A class that was renamed in a module that is still there has its former name beside it instead.
"""

import sys
from importlib import import_module
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

# Under each folder, the former paths of its modules. A colon leads to the new name, where that has changed too.
_MOVED = {
    "adapters": "adapters.target_units:batch_loss exact_gp tables training:lightning",
    "adapters.command_line": """adapters.command_line.fit:commands adapters.command_line.outputs:commands
        adapters.command_line.predict:commands""",
    "adapters.lightning": "training.data training.module training.run",
    "adapters.tables": "adapters.tables.times:numbers tables.columns tables.numbers tables.predictions tables.reading",
    "base": """arrays base.bounds:roles base.devices:modules base.recompute:transforms base.unset:parameters compiling
        errors files parameters partition results.fingerprints:snapshot sharding""",
    "data": "data.joining:observations designs holdout observations",
    "fitting": "progress simulation validation:cross_validation",
    "kernels": """kernels.calling:evaluate kernels.geometry:description kernels.knot_weights:modulated
        kernels.metrics:radial kernels.tasks:description kernels.tracing:description knots:modulated
        numerics.factor_model:outputs""",
    "methods": "methods.choice:default methods.vecchia.method:vecchia",
    "methods.composite": """methods.composite.bias:trainer methods.composite.covariances:experts
        methods.composite.layout:loss methods.composite.settings:blocks""",
    "methods.em": "methods.em.loss:expectation methods.em.settings:expectation methods.em.steps:trainer",
    "methods.fixed_rank": "methods.fixed_rank.cautions:trainer methods.fixed_rank.settings:validation",
    "methods.sps": "methods.sps.admm:precision methods.sps.separable:stage_two methods.sps.settings:blocks",
    "methods.variational": "methods.variational.settings:values numerics.anderson:marginals",
    "model": "field means noise",
    "numerics": """kernels.bessel:matern_table kernels.table:matern_table methods.jitter methods.memory
        methods.vecchia.simd methods.vecchia.tree:kd_tree numerics.bessel:matern_table numerics.maxmin:kd_tree
        trace:hutchinson""",
    "protocol": """methods.least_squares methods.likelihood:objective methods.patterns:predictor methods.protocol:method
        methods.restricted:reml methods.searching:objective protocol.neighbor_objective:objective
        protocol.patterns:predictor report""",
    "results": """deferred:lazy_covariance inference methods.sampling_errors:standard_errors posterior prediction
        results.rounding:summary results.task_summary:summary semivariance:variogram summary""",
    "solvers": """methods.dense methods.fixed_rank.features:low_rank methods.fixed_rank.predictor:low_rank
        methods.kronecker methods.prior:prior_draws solvers.basis_features:low_rank solvers.cross_loops:cross
        solvers.mixed_layout:mixing""",
    "solvers.inducing": """solvers.inducing.counting:choice solvers.inducing.features:layout
        solvers.inducing.selection:choice""",
    "solvers.latent": """methods.em.latent:sites methods.em.precision methods.em.predictor methods.em.quadratic:engine
        methods.em.solver:precision solvers.latent.conjugate_gradients:precision solvers.latent.quadratic:engine""",
    "solvers.vecchia": """methods.vecchia.adjoint_loops:loops methods.vecchia.block_loops methods.vecchia.conditionals
        methods.vecchia.graph methods.vecchia.loops methods.vecchia.loss methods.vecchia.outputs
        methods.vecchia.predictor methods.vecchia.profiles:loops methods.vecchia.settings methods.vecchia.sparse
        methods.vecchia.spread:variance methods.vecchia.variance solvers.inducing.settings
        solvers.vecchia.adjoint_loops:loops solvers.vecchia.entry_loops:entries solvers.vecchia.functions:conditionals
        solvers.vecchia.profiles:loops solvers.vecchia.regions:layout solvers.vecchia.selection_loops:selection
        solvers.vecchia.similarity:tasks solvers.vecchia.spread:variance""",
    "storage": "storage.embedded:model",
    "trainers": """methods.coordinates:parameter_vector methods.information methods.maximum_likelihood
        methods.minibatches:maximum_likelihood methods.optimizer methods.restarts methods.scoring:fisher_scoring
        methods.sps.mean:plain_mean methods.sps.search:grid_search methods.starting methods.trainer:full_batch
        trainers.minibatches:maximum_likelihood trainers.spacing:starting
        trainers.task_information_loops:task_information""",
}
# Under each former path, the classes that now have another name or are in another module than the rest.
_RENAMED = {
    "exact_gp": {"_Prior": "adapters.exact_gp._ModelOutput"},
    "holdout": {"Points": "data.extras.RawData"},
    "observations": {"Block": "data.observations.CompleteData"},
    "methods.coordinates": {"Coordinates": "trainers.parameter_vector.ParameterVector"},
    "methods.em.latent": {"Smoother": "solvers.latent.engine.Smoother"},
    "methods.em.precision": {"Prior": "solvers.latent.precision.LatentProcess"},
    "methods.likelihood": {
        "Likelihood": "protocol.objective.Objective",
        "Owners": "protocol.layout.Owners",
        "Piece": "protocol.layout.TermGroup",
        "StoredFactor": "protocol.layout.StoredFactor",
    },
    "methods.minibatches": {"LikelihoodMinibatches": "trainers.maximum_likelihood.ObjectiveMinibatches"},
    "methods.patterns": {"Evidence": "protocol.predictor.KrigingProblem"},
    "methods.searching": {"SearchingLikelihood": "protocol.objective.NeighborObjective"},
    "methods.trainer": {"LikelihoodTrainer": "trainers.full_batch.FullBatchTrainer"},
    "methods.vecchia.loss": {
        "VecchiaLikelihood": "solvers.vecchia.loss.VecchiaObjective",
        "SparseFactor": "solvers.vecchia.layout.SparseFactor",
        "SparseLayout": "solvers.vecchia.layout.SparseLayout",
    },
}


class _Stub(ModuleType):
    """Stands at a `former` path. It imports the `present` module only when it is asked for something."""

    def __init__(self, former: str, present: str) -> None:
        super().__init__(f"torchgrf.{former}")
        self.__spec__ = ModuleSpec(self.__name__, None)
        self._present, self._renamed = present, _RENAMED.get(former, {})

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__"):  # Tools that inspect every loaded module must not cause imports.
            raise AttributeError(name)
        module, _, name = self._renamed.get(name, f"{self._present}.{name}").rpartition(".")
        return getattr(import_module(f"torchgrf.{module}"), name)


def install() -> None:
    """Make the former paths importable. That imports the folders that they were in, but no other module."""
    for folder, entries in _MOVED.items():
        for entry in entries.split():
            former, _, new_name = entry.partition(":")
            parent, _, name = f"torchgrf.{former}".rpartition(".")
            stub = _Stub(former, f"{folder}.{new_name or name}")
            sys.modules[stub.__name__] = stub
            setattr(import_module(parent), name, stub)
