"""The database that most tests use."""

DATABASE = """
record(ao, "ao") {
    field(VAL, "3.25") field(PREC, "3") field(EGU, "mm") field(PINI, "YES")
    field(DESC, "A position") field(HOPR, "10") field(LOPR, "-10")
    field(HIGH, "3") field(HSV, "MINOR") field(HIHI, "9") field(HHSV, "MAJOR")
    field(DRVH, "1e9") field(DRVL, "-1e9")
}
record(ao, "x") { field(PINI, "YES") }
record(ao, "y") { field(PINI, "YES") }
record(ao, "deadband") { field(MDEL, "10") field(ADEL, "100") field(PINI, "YES") }
record(longout, "long") { field(VAL, "-70000") field(PINI, "YES") }
record(int64out, "int64") { field(VAL, "9007199254740993") field(PINI, "YES") }
record(ai, "never") { }
record(mbbo, "enum") {
    field(ZRST, "Off") field(ONST, "Standby") field(TWST, "Run") field(VAL, "1") field(PINI, "YES")
}
record(stringout, "string") { field(VAL, "some text") field(PINI, "YES") }
record(lso, "longstring") {
    field(SIZV, "200") field(PINI, "YES")
    field(DOL, {const: "This text is a good deal longer than the forty bytes of a DBR_STRING."})
}
record(waveform, "array") {
    field(FTVL, "DOUBLE") field(NELM, "8") field(INP, [1.5, -2, 300000, 4, 5]) field(PINI, "YES")
}
record(waveform, "strings") {
    field(FTVL, "STRING") field(NELM, "3") field(INP, ["one", "2"]) field(PINI, "YES")
}
record(waveform, "empty") { field(FTVL, "LONG") field(NELM, "4") }
record(waveform, "image") { field(FTVL, "DOUBLE") field(NELM, "250000") }
record(calc, "counter") { field(SCAN, ".1 second") field(CALC, "VAL+1") }
record(calcout, "slow") { field(CALC, "A") field(ODLY, "0.2") field(OUT, "y PP") }
record(calcout, "endless") { field(CALC, "A") field(ODLY, "1000") }
record(calc, "corner") { field(INPA, "image") field(CALC, "A") }
record(ao, "sum:in") { field(FLNK, "sum") }
record(calc, "sum") { field(INPA, "sum:in") field(CALC, "VAL+A") }
"""
