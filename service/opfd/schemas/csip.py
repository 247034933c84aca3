"""The sites' envelopes as controls for a CSIP-AUS server."""

from datetime import datetime
from typing import Literal

from pydantic import BaseModel, ConfigDict

from opfd.schemas.fields import about

NO_GROUP = -1


class EnvelopeQuery(BaseModel):
    """The query parameter that chooses the format of envelopes."""

    model_config = ConfigDict(extra="forbid", frozen=True)

    format: Literal["json", "csv", "csip"] | None = about(
        "The format of the table. By default it is JSON, unless the `Accept` header asks for CSV. `csip` gives a JSON "
        "list with a control for each site and period.",
        None,
        default=None,
    )


class SiteControl(BaseModel):
    """One site's envelope in one period, in the form that the admin API of the CSIP-AUS server envoy takes."""

    site: str = about("The site's id in opfd. The server ignores it.", "house-7")
    site_group_id: int = about(
        f"The site's `csip_group_id`. It is {NO_GROUP} if the site has none, and you must then fill it in.", 17
    )
    calculation_log_id: int | None = about("It is always null. The server requires the field.", None)
    start_time: datetime = about("When the control begins.", "2026-06-21T12:00:00Z")
    duration_seconds: int = about("How long the control lasts.", 300, "s")
    export_limit_watts: int = about("The site's `export_kw`, rounded down. It becomes `opModExpLimW`.", 3100, "W")
    import_limit_watts: int = about("The site's `import_kw`, rounded down. It becomes `opModImpLimW`.", 9400, "W")
    within_limits: bool = about(
        "Whether the envelopes of this period are known to keep every limit. The server ignores it.", True
    )
