"""The titles by which a column's role is recognised. All are matched in lower case."""

import re

TIME = re.compile(
    r"(^|[^a-z])(t|time|times|timestamp|datetime|date|dates|datum|fecha|zeit|[hbr]?m?jd|epoch"
    r"|year|yr|yyyy(q|mm|mmdd)?|quarter|qtr|month|mon|mo|week|day|period|obs_?(time|date|m?jd))($|[^a-z])"
)
# These give way to any of the above.
OTHER_TIME = re.compile(r"((.*[^a-z])?age(bp)?|t?start|t?begin)($|[^a-z].*)")
# These are the time even if they repeat.
SURE_TIME = re.compile(r"(t|time|timestamp|[hbr]?m?jd)($|[^a-z].*)")
TIME_OF_DAY = re.compile(r"time|zeit|heure|hora|hour|hhmm|hrmn|utc|gmt|clock")
PLACE = re.compile(r"depth|height|altitude|elevation|distance|position")
END = re.compile(r"t?(end|stop)")
ERROR = re.compile(
    r"(^|[^a-z])err|err(ors?|s|lo\w*|hi\w*|up\w*)?($|[^a-z])|sigma|uncert|stdev|stddev|^e_"
    r"|(^|[^a-z])(std|sd|se|unc)($|[^a-z])|^[de](y|mag|flux)$"
)
# What is named like an error bar, but is a code; and what is one, but is no standard deviation.
CODE = re.compile(r"(^|[^a-z])(code|flags?|class|type|source|status|qc|quality)($|[^a-z])")
SCALED_ERROR = re.compile(r"(^|\W|_)[23] ?[-_]?(sigma|sd|σ)|9[059] ?%|(^|[^a-z])(rel|frac|var)")
PERCENT = re.compile(r"(?<!\d)(?<!\d )%|per ?cent|(^|[^a-z])pct($|[^a-z])")
TOTAL = re.compile(r"(grand |sub)?totals?|sum|mean|average|overall|all")
BAND = re.compile(r"(pass|wave|phot_?)?(band|filter|filt)(pass|[ _]?(code|name|id))?|fid|flt")
LIKE_BAND = re.compile(r"band|filter")
OBJECT = re.compile(
    r"id|oid|entity|ticker|symbol|(dia)?(object|obj|star|target|station|site|subject|patient"
    r"|country|firm|series)([ _]?(id|name|code))?|source[ _]?id|name"
)
# Flags that are applied unasked, and those that are only mentioned.
LIMIT = re.compile(r"(is_?)?(upper|lower)_?lim(it)?|is_?limit|fainter_?than")
FLAGS = re.compile(r"quality|flags?($|[^a-z])|rejected")

# The parts of a time, in order: the names that are sure, those that must fit, and the range.
PARTS = {
    "year": ("year|yr|yyyy", "yy|jahr|ann[eé]e|a[nñ]o", 0, 2200),
    "quarter": ("quarter|qtr", "q", 1, 4),
    "week": ("", "week|wk", 1, 53),
    "month": ("month|mon|mo", "mm|mn|monat|mois|mes", 1, 12),
    "day": ("day", "dd|dy|da|tag|jour|d[ií]a", 1, 31),
    "day of the year": ("doy|yday|day[ _]of[ _]year", "jday|julian[ _]?day|day", 1, 366),
    "hour": ("hour", "hr|hh|h", 0, 24),
    "minute": ("minute", "min|mm|mn|mi", 0, 59),
    "second": ("second", "sec|ss", 0, 61),
}
CALENDAR = re.compile(r"(week|day)\w*|dow|season|" + "|".join(x[0] for x in PARTS.values() if x[0]))


def stem(key: str) -> str:
    """A title without its unit, and without what marks it as an error bar's."""
    bare = re.sub(r"[\[(].*", "", key)
    bare = re.sub(r"err(or)?s?|sigma|uncert\w*|stdd?ev|^e_|(?<![a-z])(std|sd|se|unc)\b", "", bare)
    return re.sub(r"[\W_]", "", bare).replace("magnitude", "mag")
