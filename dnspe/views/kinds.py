"""Which presentation goes with which kind of answer."""

from dnspe.results.result import Result
from dnspe.views.coefficients import CoefficientsPresentation
from dnspe.views.presentation import Presentation
from dnspe.views.scene import ScenePresentation
from dnspe.views.survey import SurveyPresentation

_BY_KIND = {"scene": ScenePresentation, "coefficients": CoefficientsPresentation, "survey": SurveyPresentation}


def present(result: Result) -> Presentation:
    return _BY_KIND.get(result.answer.kind, Presentation)(result)
