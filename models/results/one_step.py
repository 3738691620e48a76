from covzoo.models.results.bayes_factors import bayes_factors
from covzoo.models.results.sequential import one_step

__all__ = ["bayes_factors", "one_step"]
