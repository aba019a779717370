"""Reading the package's YAML files once for all tests. Hydra takes longer than a tiny fit."""

from functools import cache

from commands import RIGS

from heliocast.training.hydra import compose
from heliocast.training.hydra.compose import Composer, compose_job

UNCHANGING_FOLDERS = (None, str(RIGS))
_set_up_composer = Composer.__init__


@cache
def shared_composer(config_dir):
    composer = Composer.__new__(Composer)
    _set_up_composer(composer, config_dir)
    return composer


def share_composers(monkeypatch):
    """Let the Python API share one composer, and commands share its lists of a group's files."""

    def compose_shared(overrides, config_dir=None):
        if config_dir is None:
            return shared_composer(None).job(overrides)
        return compose_job(overrides, config_dir)

    def set_up(composer, config_dir=None):
        _set_up_composer(composer, config_dir)
        folder = config_dir and str(config_dir)
        if folder in UNCHANGING_FOLDERS:
            composer.options = shared_composer(folder).options

    monkeypatch.setattr(compose, "compose_job", compose_shared)
    monkeypatch.setattr(Composer, "__init__", set_up)
