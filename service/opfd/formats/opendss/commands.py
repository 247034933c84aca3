"""The names of OpenDSS's commands and options.

Their order decides what an abbreviation means. It is that of EPRI's OpenDSS 10, followed by the names that only DSS
C-API or older versions have.
"""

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
    nodelist newactor clearall wait solveall calcincmatrix calcincmatrix_o tear_circuit connect disconnect
    refine_buslevels remove abort calclaplacian clone fncspublish exportoverloads exportvviolations zsc012
    aggregateprofiles allpceatbus allpdeatbus totalpowers usermanual gis giscoords readefieldhdf check4updates firstobj
    nextobj countobj activeobj classmembers comhelp guids""",
)
# These commands change the circuit, or which element later lines edit. Any other command that `script` does not run
# only solves or reports, and is skipped.
REFUSED_COMMANDS = {
    *("capacity", "clone", "doscmd", "estimate", "makeposseq", "newactor", "obfuscate", "reconductor", "reduce"),
    *("remove", "rephase", "setloadandgenkv", "firstobj", "nextobj"),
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
    numcpus numcores numactors activeactor cpu actorprogress parallel concatenatereports opendssviewer dssvinstalled
    coverage num_subcircuits sampleenergymeters adiakoptics miniterations linkbranches keepload zmag seasonrating
    seasonsignal numanodes gisinstalled giscoords giscolor gisthickness usemylinkbranches linetypes eventlogdefault
    longlinecorrection showreports ignoregenqlimits ncimqgain statevar pypath iternumber ctrliternumber injcurrent
    iterminal yprim integrationflag dssvisualizationtool""",
)

# What to do about a command that opfd does not run.
RUN_IT_YOURSELF = (
    "Run it in OpenDSS, and type its result into the script. Do not send what `Save Circuit` writes unchecked: it "
    "drops Open and LoadMult, and invents ratings of 400 A."
)
