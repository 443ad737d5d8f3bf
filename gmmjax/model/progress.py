"""Follow one fit: show where a long one is, and say where an interrupted one was."""

import time
from collections.abc import Sequence
from types import TracebackType

from gmmjax.base.arrays import Array
from gmmjax.diagnosis.words import point
from gmmjax.report.progress import progress_bar
from gmmjax.report.tables import number

PATIENCE_SECONDS = 2.0


class Watch:
    """Follows one fit, to show its progress and to say where it was interrupted."""

    def __init__(self, names: Sequence[str], shown: bool) -> None:
        self._names, self._shown, self._began = names, shown, time.monotonic()
        self._stage, self._steps, self._bar = "", 0, None
        self._last: tuple[Array, Array] | None = None

    def __call__(self, stage: str | Array | None, x: Array | None, value: Array | None) -> None:
        if stage is not None:
            self._stage = (
                f"the {stage.upper()} stage" if isinstance(stage, str) else f"stage {stage}"
            )
            self._steps = 0
        if x is not None and value is not None:
            self._steps, self._last = self._steps + 1, (x, value)
        if self._shown and time.monotonic() - self._began > PATIENCE_SECONDS:
            self._show()

    def _position(self) -> str:
        criterion = f", criterion {number(self._last[1], 6)}" if self._steps and self._last else ""
        return f"{self._stage}, step {self._steps}{criterion}"

    def _show(self) -> None:
        text = f"Fitting: {self._position()}"
        if self._bar is None:
            self._bar = progress_bar(desc=text, bar_format="{desc}", miniters=0)
            self._shown = self._bar is not None
        else:
            self._bar.set_description_str(text, refresh=False)
            self._bar.update(0)

    def __enter__(self) -> "Watch":
        return self

    def __exit__(
        self, kind: type | None, error: BaseException | None, traceback: TracebackType | None
    ) -> None:
        if self._bar is not None:
            self._bar.close()
        if isinstance(error, KeyboardInterrupt):
            where = f"in {self._position()}" if self._stage else "before its first step"
            at = "" if self._last is None else f", at {point(self._names, self._last[0])}"
            error.args = (f"The fit was stopped {where}{at}.",)
