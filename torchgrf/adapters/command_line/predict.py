"""`torchgrf predict`, in either form."""

from typing import Any

from torchgrf.adapters.command_line.arguments import split_list
from torchgrf.adapters.command_line.outputs import check_output
from torchgrf.adapters.tables.columns import INPUTS
from torchgrf.adapters.tables.predictions import predict_table, write_table
from torchgrf.adapters.tables.reading import NoColumnError
from torchgrf.data.extras import BY_VALUE
from torchgrf.results.posterior import load


def run_predict(options: Any) -> None:
    """Predict at the rows of a table, and write the result. `options` has an attribute for each flag."""
    check_output(options.output, options.input, options.model)
    roles = {role: split_list(getattr(options, role)) for role in (*INPUTS, "task", *BY_VALUE)}
    settings = {name: getattr(options, name) for name in ("noise", "level", "encoding", "decimal", "missing")}
    posterior = load(options.model)
    try:
        frame = predict_table(posterior, options.input, roles, **settings)
    except NoColumnError as error:
        remedy = "If the model's columns have other names here, give those in --x or --covariates."
        raise ValueError(f"{error} {remedy}") from None
    write_table(frame, options.output)
    if options.noise:
        what = "new observations"
    elif posterior.field.likelihood is None:
        what = "the noise-free field (--noise adds the noise)"
    else:
        what = "the latent field (--noise gives probabilities, counts or amounts)"
    print(f"Saved {len(frame):,} predictions of {what} to {options.output}")
