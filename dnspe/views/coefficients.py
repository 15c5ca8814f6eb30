"""A regression's coefficients, as tables."""

from dnspe.views.presentation import Presentation
from dnspe.views.tables import Table


class CoefficientsPresentation(Presentation):
    def _tables(self) -> list[Table]:
        result = self.result
        values: dict[tuple[str, str], list[float]] = {}
        for entry in result.coefficients:
            values.setdefault((entry["scope"], entry["name"]), []).append(entry["value"])
        shared = [
            [name, f"{sum(row) / len(row):.6g}", f"{max(row) - min(row):.1g}"]
            for (scope, name), row in values.items()
            if scope == "global"
        ]
        local = {name: row for (scope, name), row in values.items() if scope == "local"}
        own = [[node, *(f"{row[at]:.6g}" for row in local.values())] for at, node in enumerate(result.names) if local]
        return [
            Table("global", "Global coefficients", ["Column", "Value", "Spread over nodes"], shared),
            Table("local", "Local coefficients", ["Node", *local], own),
            *super()._tables(),
        ]
