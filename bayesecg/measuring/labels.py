"""The name under which each measurement is printed or drawn."""

NAMES = {
    "heart_rate": "Heart rate",
    "rr": "RR",
    "p_duration": "P duration",
    "pr": "PR",
    "qrs": "QRS",
    "qt": "QT",
    "qtc_fridericia": "QTc, Fridericia",
    "qtc_bazett": "QTc, Bazett",
    "j_tpeak": "J-Tpeak",
    "tpeak_tend": "Tpeak-Tend",
    "p_axis": "P axis",
    "qrs_axis": "QRS axis",
    "t_axis": "T axis",
    "qrs_t_angle": "QRS-T angle, frontal",
    "spatial_qrs_t_angle": "QRS-T angle, spatial",
}
