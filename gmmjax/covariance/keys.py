"""A name for each covariance that saved results can hold, and that no rewording changes."""

import dataclasses
import numbers

# Settings that spell out what the default means.
_SPELT_DEFAULTS = {"bandwidth": "andrews"}


def key_of(cov: object) -> str:
    """The class and the plain settings that are not defaults, as in ``HAC(center=False, lags=4)``.

    A setting that is added later, with a default, therefore changes no key.
    """
    settings = []
    fields: tuple[dataclasses.Field[object], ...] = (
        dataclasses.fields(cov) if dataclasses.is_dataclass(cov) else ()
    )
    for field in fields:
        value = getattr(cov, field.name) if field.init else None
        text = _text(bool(value) if isinstance(field.default, bool) else value)
        if text not in (None, _text(field.default), _SPELT_DEFAULTS.get(field.name)):
            settings.append(f"{field.name}={text}")
    return f"{type(cov).__name__}({', '.join(sorted(settings))})"


def _text(value: object) -> str | None:
    """None for what is no plain setting, such as an array."""
    if isinstance(value, tuple):
        return " and ".join(map(str, value))
    if isinstance(value, str | numbers.Integral):
        return str(value)
    return f"{value:g}" if isinstance(value, numbers.Real) else None
