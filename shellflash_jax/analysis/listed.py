"""A shot's own settings, from its row in a list of shots. A flag wins over the list."""

import dataclasses
from pathlib import Path
from typing import Any, NamedTuple

from ..errors import FlashError
from ..flags.shot_list import MAY_BE_FILES, Listed, ShotList
from ..readers.shots.shot import Notice, Shot
from .settings import Settings

_DEFAULTS = {field.name: field.default for field in dataclasses.fields(Settings)}


class ListedSettings(NamedTuple):
    """`of_shot` are fields of the `Shot`, and `given` names the settings that came from the list.

    `headings` are those of all that the row gives.
    """

    settings: Settings
    of_shot: dict[str, Any]
    given: tuple[str, ...]
    files: list[Path]
    headings: dict[str, str]
    decision: str = ""

    def settings_for(self, shot: Shot) -> Settings:
        """With the row's decision, unless a flag names the shot."""
        if not self.decision or shot.name in (*self.settings.accept, *self.settings.reject):
            return self.settings
        return dataclasses.replace(self.settings, **{self.decision: (shot.name,)})  # type: ignore[arg-type]

    def applied_to(self, shot: Shot) -> Shot:
        source = Path(str(self.settings.shots)).name
        names = [*self.given, *(["sample"] if "material" in self.of_shot else [])]
        origins = {**shot.origins, **dict.fromkeys(names, source)}
        return dataclasses.replace(
            shot, **self.of_shot, origins=origins, _headings={**shot._headings, **self.headings}
        )


def _lacks_density(row: Listed, settings: Settings) -> bool:
    """Whether a conductivity or a specific heat is asked for, and nothing gives the density for it."""
    if "density" in row.texts:
        return False
    if settings.reference is not None:
        return settings.density is None or settings.reference_density is None
    return settings.density is None and (settings.specific_heat is not None or "specific_heat" in row.texts)


class Listing:
    """One list serves a sample's shots and its reference's."""

    def __init__(self, path: str | Path, settings: Settings) -> None:
        self._list = ShotList(path, settings.reading)
        if any(_lacks_density(row, settings) for row in self._list.body):
            self._list = ShotList(path, settings.reading, with_mass=True)
        self._unlisted: list[str] = []
        self._overruled: dict[str, None] = {}
        self._known: dict[tuple[int, str], ListedSettings] = {}

    def _row(self, listed: Listed, settings: Settings) -> ListedSettings:
        parsed, of_shot = listed.parsed(settings.reading)
        values = parsed.fields.pop("values", {})
        overruled = [name for name in parsed.fields if getattr(settings, name) not in (None, _DEFAULTS[name])]
        overruled += [name for name in values if name in settings.values]
        self._overruled |= dict.fromkeys(overruled)
        fields = {name: value for name, value in parsed.fields.items() if name not in overruled}
        inputs = {name: size for name, size in parsed.inputs.items() if not name.startswith(tuple(overruled))}
        try:
            own = dataclasses.replace(
                settings,
                **fields,
                values={**values, **settings.values},
                inputs={**inputs, **settings.inputs},
                instrument=settings.calibration,
            )
            _ = own.reading, own.properties
        except FlashError as error:
            raise FlashError(f"{listed.where}: {error}") from None
        taken = {*listed.texts, *values} - {*overruled}
        if own.density is not None:
            of_shot.pop("_mass", None)
            taken.discard("mass")
        headings = {name: heading for name, heading in self._list.headings.items() if name in taken}
        return ListedSettings(own, of_shot, tuple(fields), [*parsed.files, *own.files], headings)

    def rows_for(self, path: Path, settings: Settings, column: str | None = None) -> list[ListedSettings]:
        rows = []
        for listed in self._list.rows_for(path, column):
            # Repeats have rows alike, whose tables need be read only once.
            key = id(settings), repr(listed.texts)
            if key not in self._known:
                self._known[key] = self._row(listed, settings)
            row = self._known[key]
            rows.append(row._replace(of_shot=row.of_shot | {"notes": listed.notes}, decision=listed.decision))
        return rows

    def row_for(
        self, shot: Shot, of_file: ListedSettings | None, settings: Settings
    ) -> ListedSettings | None:
        """A row that names one shot of a file stands in place of the file's, by which it was read."""
        own = self.rows_for(shot._path, settings, shot.column) if shot.column else []
        if not own:
            return of_file
        reading = (of_file.settings if of_file else settings).reading
        for name in own[0].given:
            if hasattr(reading, name) and getattr(reading, name) != getattr(own[0].settings, name):
                raise FlashError(
                    f"{self._list.path.name}: the {name} of {shot.name} is not that of its file; "
                    f"give it in a row for {shot.file}."
                )
        return own[0]

    @property
    def files(self) -> list[Path]:
        """The tables and pulses that the rows name, which are no shots."""
        texts = {row.texts.get(name, "") for row in self._list.rows for name in MAY_BE_FILES}
        return [self._list.path.parent / text.partition("+-")[0] for text in texts if 0 < len(text) < 200]

    @property
    def unused_columns(self) -> list[str]:
        return list(self._list.unused.values())

    def note_unlisted(self, file: str) -> None:
        if file not in self._unlisted:
            self._unlisted.append(file)

    @property
    def notices(self) -> list[Notice]:
        notices = self._list.notices(self._unlisted)
        if self._overruled:
            names = ", ".join(self._overruled)
            notices.append(
                Notice("flag_over_list", f"Flags were taken in place of {self._list.path.name} for: {names}.")
            )
        return notices


def listing_for(settings: Settings) -> Listing | None:
    return None if settings.shots is None else Listing(settings.shots, settings)
