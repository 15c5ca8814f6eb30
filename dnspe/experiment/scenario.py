"""The scenario: every setting of an experiment. The defaults are the paper's."""

from collections.abc import Mapping
from typing import Annotated, Any, Literal, Self, get_args

import numpy as np
from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, ValidationError, field_validator, model_validator

from dnspe.errors import InputError, suggestion
from dnspe.estimators import ALGORITHMS
from dnspe.estimators.model import MAX_REPEATS

MAX_NODES = 100_000
Topology = Literal["ring", "line", "star", "grid", "complete", "geometric", "edges"]
WeightRule = Literal["uniform", "metropolis", "relative-degree", "relative-variance"]
Positive = Annotated[float, Field(gt=0, strict=True)]
Level = Annotated[float, Field(ge=0, le=1e30, strict=True)]


def _whole(value: Any) -> Any:
    """People write 1e4 for a count. Beyond 2**53 a float no longer says which whole number it is."""
    return int(value) if isinstance(value, float) and value.is_integer() and abs(value) <= 2**53 else value


Whole = Annotated[int, Field(strict=True), BeforeValidator(_whole)]
Count = Annotated[Whole, Field(ge=1)]


class _Table(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)


class Change(_Table):
    """A primary user switches on or off from this round on. One that first switches on starts off."""

    round: Count
    user: Count
    on: bool


class Group(_Table):
    """An interferer that only these nodes hear."""

    name: str = Field(pattern=r"^[\w .-]{1,60}$")
    nodes: list[Count] = Field(min_length=1)
    bases: list[Count] | None = None  # Drawn like a local interferer's unless given.


class Spectrum(_Table):
    """The synthetic scene. Users, bases and nodes are numbered from 1."""

    band_mhz: tuple[Level, Level] = (30.0, 45.0)
    channels: Count = Field(default=80, le=10_000)
    bases: Count = Field(default=16, le=1_000)
    centres_mhz: list[Level] | None = None
    basis_width_mhz: Positive = 0.5
    basis_peak: Positive = Field(default=1.0, le=1e12)
    users: list[list[Count]] = Field(default=[[2, 3, 4, 5], [9, 10, 11, 12]], min_length=1, max_length=64)
    user_level: Level = 1.0
    interferer_bases: Count = 2
    interferer_range: tuple[Level, Level] = (0.3, 1.0)
    gain_range: tuple[Level, Level] = (0.4, 1.2)
    fading: Literal["rayleigh", "none"] = "rayleigh"
    noise_range: tuple[Level, Level] = (0.04, 0.16)
    noise_levels: list[Level] | None = None
    guess_std: Level = 0.1
    changes: list[Change] = []

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        for key in ("band_mhz", "interferer_range", "gain_range", "noise_range"):
            low, high = getattr(self, key)
            if low > high or (low == high and key == "band_mhz"):
                raise ValueError(f"{key} is [{low}, {high}]; write the lower value first")
        highest = max((basis for user in self.users for basis in user), default=0)
        if highest > self.bases:
            raise ValueError(f"users names basis {highest}, but bases is {self.bases}; change one of them")
        if self.interferer_bases > self.bases:
            raise ValueError(f"interferer_bases is more than the {self.bases} bases; lower it")
        if self.centres_mhz is not None and len(self.centres_mhz) != self.bases:
            raise ValueError(f"centres_mhz has {len(self.centres_mhz)} values; give {self.bases}, one a basis")
        for change in self.changes:
            if change.user > len(self.users):
                raise ValueError(f"changes names user {change.user}; they go from 1 to {len(self.users)}")
        return self


class Sweeps(_Table):
    """How real receivers are compared."""

    bin_width_hz: Positive | None = None  # The coarsest sensor's unless given.
    floor_percentile: float = Field(default=10.0, ge=0, le=50)
    threshold_db: Positive = 6.0
    rounds_per_sweep: Count = Field(default=16, le=MAX_REPEATS)
    interval_s: Positive = 1.0  # Sweeps closer together than this are reduced to their mean and their maximum.
    offsets: dict[str, Annotated[float, Field(ge=-300, le=300, strict=True)]] = {}  # dB to add, by sensor.
    channels: str | None = None  # Such as "470M:694M:8M".


class Scenario(_Table):
    """An experiment. Give any key of a scenario file as a keyword, and a table as a dict.

    >>> Scenario(nodes=4, spectrum={"bases": 20}).spectrum.bases
    20
    """

    algorithms: list[str] = Field(default=["atc", "cta", "noncooperative"], min_length=1)
    nodes: Count = Field(default=10, le=MAX_NODES)
    rounds: Annotated[Count, Field(le=10**15)] | Literal["endless"] = 10_000
    runs: Annotated[Count, Field(le=100_000)] | None = None  # 50 in the simulator, 1 over sockets.
    seed: Whole = Field(default=0, ge=0, lt=2**63)
    step_size: Positive | list[Positive] = 3e-4
    forgetting: Positive = Field(default=1.0, le=1)
    clip: Positive = 3.0
    topology: Topology = "ring"
    reach: Count = 2
    radius: Positive | None = None
    edges: list[tuple[Count, Count]] | None = None
    weights: WeightRule | list[list[float]] | None = None  # Each algorithm's own rule unless given.
    groups: list[Group] = Field(default=[], max_length=64)
    mode: Literal["lockstep", "async"] = "lockstep"
    loss: Level = Field(default=0.0, lt=1)
    rate: Positive | None = None
    deadline: Positive = Field(3.0, ge=0.2, le=3600)
    max_age: Count = 20
    spectrum: Spectrum = Spectrum()
    sweeps: Sweeps = Sweeps()

    def __init__(self, /, **keys: Any) -> None:
        try:
            super().__init__(**_plain(keys))
        except ValidationError as error:
            raise InputError(_explain(error)) from None

    def keys_set(self) -> dict[str, Any]:
        """The keys that were given, as a scenario file would hold them."""
        return self.model_dump(mode="json", exclude_unset=True, exclude_none=True)

    def changed(self, keys: Mapping[str, Any]) -> "Scenario":
        """A copy with other values. A dotted key, such as `spectrum.bases`, reaches into a table."""
        return Scenario(**merged(self.keys_set(), keys))

    def with_defaults(self, keys: Mapping[str, Any]) -> "Scenario":
        """A copy that takes these values wherever none was given."""
        return Scenario(**{**keys, **self.keys_set()})

    @model_validator(mode="before")
    @classmethod
    def _implied(cls, keys: dict[str, Any]) -> dict[str, Any]:
        return {"topology": "edges", **keys} if keys.get("edges") is not None else keys

    @field_validator("algorithms", mode="before")
    @classmethod
    def _listed(cls, value: Any) -> Any:
        return value.split(",") if isinstance(value, str) else value

    @field_validator("algorithms")
    @classmethod
    def _known(cls, value: list[str]) -> list[str]:
        names = list(dict.fromkeys(name.strip().lower() for name in value))
        for name in names:
            if name not in ALGORITHMS:
                raise ValueError(f"there is no algorithm {name!r}. {suggestion(name, ALGORITHMS)}")
        return names


def _plain(value: Any) -> Any:
    """NumPy's numbers and arrays as Python's own, at any depth."""
    if isinstance(value, np.generic | np.ndarray):
        return value.tolist()
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    return [_plain(item) for item in value] if isinstance(value, list | tuple | range) else value


def merged(keys: dict[str, Any], changes: Mapping[str, Any]) -> dict[str, Any]:
    keys = dict(keys)
    for dotted, value in changes.items():
        key, _, rest = dotted.partition(".")
        table = keys.get(key)
        keys[key] = merged(table if isinstance(table, dict) else {}, {rest: value}) if rest else value
    return keys


_TABLES: dict[str, type[BaseModel]] = {
    "": Scenario,
    "spectrum": Spectrum,
    "spectrum.changes": Change,
    "groups": Group,
    "sweeps": Sweeps,
}
ALL_KEYS = [f"{table}.{key}".lstrip(".") for table, model in _TABLES.items() for key in model.model_fields]
_CHOICES = {"topology": get_args(Topology), "weights": get_args(WeightRule)}
_FORMS = {
    "rounds": 'a whole number from 1 on, or "endless"',
    "step_size": "a number above 0, or a list with one a node",
    "weights": "the name of a rule, or a matrix with one row a node",
    "groups.name": "up to 60 letters, digits, spaces, dots and dashes",
}


def _explain(error: ValidationError) -> str:
    """The first problem in the user's terms, with a misspelt key ahead of what it causes."""
    problem = min(error.errors(), key=lambda item: item["type"] != "extra_forbidden")
    words = [word for word in problem["loc"] if isinstance(word, str)]
    if problem["type"] == "extra_forbidden":
        table, word = ".".join(words[:-1]), words[-1]
        elsewhere = [key for key in ALL_KEYS if key.split(".")[-1] == word]
        hint = f"Did you mean {elsewhere[0]!r}?" if elsewhere else suggestion(word, _TABLES[table].model_fields)
        return f"unknown key {'.'.join(words)!r}. {hint}"
    while words and ".".join(words) not in ALL_KEYS:  # pydantic appends the branch of a union.
        words.pop()
    key, value = ".".join(words), problem["input"]
    if problem["type"] == "value_error":
        return f"{key}: {problem['ctx']['error']}"
    if problem["type"] == "missing" and isinstance(value, dict):
        return f"{key} is missing; add it"
    if key in _CHOICES and isinstance(value, str):
        return f"{key} cannot be {value!r}. {suggestion(value, _CHOICES[key])}"
    cure = f"give {_FORMS[key]}" if key in _FORMS else problem["msg"].replace("Input should", "it should")
    return f"{key} cannot be {repr(value)[:60]}: {cure[0].lower()}{cure[1:]}"
