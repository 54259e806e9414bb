"""What the usual headings of a table mean. Each is a pattern for a `plain` name."""

from __future__ import annotations

_PLACE = "well|bore ?hole|bore|station|sensor|site|location|loc|point|piezometer|probe|messstelle|sample|node"
IDENTIFIER = (
    rf"(\w+ )?(id|no|nr|number|name)|(monitoring ?)?({_PLACE}) ?(name|id|identifier|code|no|nr|number)?"
    "|sys loc code|label|idx|index|row|record|fid|objectid|line|fiducial"
)
READING = r"value|reading|measured|((final|report) )?result ?(measure ?)?(value|va)?|messwert|wert"
SUBSTANCE = (
    r"(analyte|constituent|param(eter)?|parm|substance|chemical|compound|contaminant|determinand|pollutant|"
    r"characteristic|variable|quantity|stoff|messgr\w+) ?(name|code|cd|id|label)?|cas( ?(rn|no|number))?"
)
QUANTITY = rf"{SUBSTANCE}|species|element|metal|gas|kind|experiment|test"
_WHEN = r"(\w+ ?)?(date|datum|timestamp)( \w+)?|time|year|month|day|quarter|round|campaign|event|sampled|season"
DATE = rf"{_WHEN}|(\w+ ?)?time( \w+)?"
UNIT = (
    r"(result ?|report result |value |measure ?)?(units?|uom|einheit)( ?(code|name|of measure(ment)?))?"
    r"|resultmeasure measureunitcode"
)
COORDINATE_UNIT = r"(coord(inate)?s?|xy|position|length) ?units?"
LIMIT = (
    r"((method|reporting|lower) ?)*(detection|reporting|quanti\w+|det) ?(limit|lim|level)( ?value)?|limit( of \w+)?"
    r"|[mr]?dl|m?rl|l?lo[dqr]|pql|nwg|detection\w+ measurevalue|(nachweis|bestimmungs)grenze"
)
SIGN = (
    r"(\w+ ?)?(prefix|operator|modifier|symbol)|(result )?sign|lt|vorzeichen|remark (cd|code)|.*detection ?condition.*"
)
QUALIFIER = r"(\w+ ?)?(flags?|qualifiers?|quals?)|remarks?|q"
DETECTED = r"(is )?detect(ed)?( (flag|y n))?|hit"
CENSORED = r"(\w+ )?(cen|cens|censored)|(is )?(non ?detect|nd|bdl|below \w+)( flag)?"
ERROR = r"(\w+ )?(error|err|sigma|sd|std|stdev|uncertainty)"
LABEL = r"(\w+ )?(code|type|class|group|zone|aquifer|layer|address|description|soil|landuse)"
_OF_DEGREES = (
    r"( ?(deg(rees?)?|dd|dec(imal)?|dms|wgs ?84|nad ?83|etrs ?89|gda ?\d+|measure|va|[ensw]|east|north|[xy]))*"
)
_BEFORE_DEGREES = r"(\w+ ){0,2}(dec(imal)?|gps|geo|dd|site|well|station|\w*location)?"
LONGITUDE = rf"{_BEFORE_DEGREES}(lon|long|lng|longitude?|longitudine|l(ä|ae)nge(ngrad)?){_OF_DEGREES}"
LATITUDE = rf"{_BEFORE_DEGREES}(lat|latitude?|latitudine|breite(ngrad)?){_OF_DEGREES}"
# Text that may differ between two readings of one thing.
REMARK = (
    rf"{IDENTIFIER}|{UNIT}|{COORDINATE_UNIT}|{SIGN}|{QUALIFIER}|{DETECTED}|{CENSORED}|"
    r"(\w+ )?(comments?|notes?|lab(oratory)?|method|by|sampler|analyst"
    r"|rep(licate)?|repeat|dup(licate)?|run|qc|status|sample ?type)"
)
# Numbers that say where or how a reading was taken. They are the reading only if nothing else can be.
CONTEXT = (
    rf"[xyz]|(sampl\w* ?)?({_WHEN})|{LIMIT}|{ERROR}|{SIGN}|{QUALIFIER}|{DETECTED}|{CENSORED}|{SUBSTANCE}"
    r"|dilution( factor)?|rep(licate)?"
    r"|((well|sample|sampling|screen|total|sensor) ?)?(depth|tiefe)( (m|cm|ft))?|screen( \w+)*"
    r"|((ground|surface|casing|toc) ?)?(elevation|elev|altitude)( (m|ft))?"
)
