"""Moments in the operator's commands at which to lose the home."""

import time

# The files that a store gains as a rotation goes on. Those steps are too short to be met by chance.
_STEPS = ("keys/*.receipt", "keyrings/*/*.header", "keys/*.manifest")
_SECONDS_AFTER_STEP = (0.0, 0.02, 0.1, 0.5)
_SECONDS_INTO_COMMAND = 2.0


def choose_steps(chance):
    """The step for each loss. The first is a fragment's destruction, so that a short run has that."""
    yield _STEPS[0]
    while True:
        yield chance.choice((*_STEPS, None, None))


class Moment:
    """A short while after a step, or with no step any time. Make it before the command starts."""

    def __init__(self, site, chance, step):
        self.step = step
        self._folder = chance.choice(site.store_folders)
        self._delay = chance.uniform(
            0, chance.choice(_SECONDS_AFTER_STEP) if self.step else _SECONDS_INTO_COMMAND
        )
        self._before = self._files()

    def comes_during(self, process):
        """Waits for the moment, or returns False if the command ends without that step."""
        while self.step and self._files() <= self._before:
            if not process.is_alive():
                return False
            time.sleep(0.003)
        time.sleep(self._delay)
        return True

    def _files(self):
        return set(self._folder.glob(self.step)) if self.step else set()
