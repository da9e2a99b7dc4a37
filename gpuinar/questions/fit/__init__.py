"""From a user's arguments to results."""

from gpuinar.questions.fit.verbs import fit, fit_many, path, penqlik, penqlik_many, score

__all__ = ["fit", "fit_many", "path", "penqlik", "penqlik_many", "score"]
