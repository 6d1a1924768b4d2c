"""Check a model without running it."""

from backsim_core.engine.model_report import ModelReport, check_model
from backsim_service.problems import documented
from backsim_service.routes.common import TheBackend, make_router
from backsim_service.schemas import ModelText

router = make_router("models")


@router.post("/v1/models/check", name="check_model", responses=documented(415))
def check(body: ModelText, backend: TheBackend) -> ModelReport:
    """What a model defines and which methods can use it, or its first error with the place."""
    return check_model(body.model, backend.settings.limits, body.constants)
