"""The names of OpenDSS's commands and options. Their order decides what an abbreviation means."""

from opfd.formats.opendss.syntax import Names

COMMANDS = Names(
    "command",
    """new edit more m ~ select save show solve enable disable plot reset compile set dump open close // redirect help
    quit ? next panel sample clear about calcvoltagebases setkvbase buildy get init export fileedit voltages currents
    powers seqvoltages seqcurrents seqpowers losses phaselosses cktlosses allocateloads formedit totals capacity classes
    userclasses zsc zsc10 zscrefresh ysc puvoltages varvalues varnames buscoords makebuslist makeposseq reduce
    interpolate alignfile top rotate vdiff summary distribute di_plot comparecases yearlycurves cd visualize closedi
    doscmd estimate reconductor _initsnap _solvenocontrol _samplecontrols _docontrolactions _showcontrolqueue
    _solvedirect _solvepflow addbusmarker uuids setloadandgenkv cvrtloadshapes nodediff rephase setbusxy updatestorage
    obfuscate latlongcoords batchedit pstcalc variable reprocessbuses clearbusmarkers relcalc var cleanup finishtimestep
    nodelist connect disconnect remove calcincmatrix calcincmatrix_o refine_buslevels calclaplacian exportoverloads
    exportvviolations zsc012 allpceatbus allpdeatbus totalpowers giscoords clearall comhelp newactor wait solveall abort
    clone guids""",
)
# They change the circuit. Any other that `script` does not know only solves or reports.
REFUSED_COMMANDS = {
    *("capacity", "clone", "doscmd", "estimate", "makeposseq", "newactor", "obfuscate", "reconductor", "reduce"),
    *("remove", "rephase", "setloadandgenkv"),
}

OPTIONS = Names(
    "option",
    """type element hour sec year frequency stepsize mode random number time class object circuit editor tolerance
    maxiterations h loadmodel loadmult normvminpu normvmaxpu emergvminpu emergvmaxpu %mean %stddev ldcurve %growth genkw
    genpf capkvar addtype allowduplicates zonelock ueweight lossweight ueregs lossregs voltagebases algorithm
    trapezoidal autobuslist controlmode tracecontrol genmult defaultdaily defaultyearly allocationfactors cktmodel
    pricesignal pricecurve terminal basefrequency harmonics maxcontroliter bus datapath keeplist reduceoption
    demandinterval %normal diverbose casename markercode nodewidth log recorder overloadreport voltexceptionreport
    cfactors showexport numallociterations defaultbasefrequency markswitches switchmarkercode daisysize marktransformers
    transmarkercode transmarkersize loadshapeclass earthmodel querylog markcapacitors markregulators markpvsystems
    markstorage capmarkercode regmarkercode pvmarkercode storemarkercode capmarkersize regmarkersize pvmarkersize
    storemarkersize neglectloady markfuses fusemarkercode fusemarkersize markreclosers reclosermarkercode
    reclosermarkersize registryupdate markrelays relaymarkercode relaymarkersize processtime totaltime steptime
    sampleenergymeters miniterations dssvisualizationtool keepload zmag seasonrating seasonsignal linetypes
    eventlogdefault longlinecorrection showreports numcpus numcores numactors activeactor cpu actorprogress parallel
    concatenatereports numanodes""",
)
