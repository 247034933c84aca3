"""The catalogue of warning codes, by topic. `make docs` writes it into docs/reference/warnings.md.

A test checks that it has exactly the codes that the package can emit.
"""

from typing import NamedTuple


class Explanation(NamedTuple):
    """What a warning code means, and what a user should do about it."""

    meaning: str
    advice: str


CATALOGUE: dict[str, dict[str, Explanation]] = {
    "solve": {
        "infeasible": Explanation(
            "No setpoints keep every limit, or with `goal=state` the present state does not. The message names the "
            "worst violation.",
            "Read `violations`. Relax the limit, or give the devices more range.",
        ),
        "time_limit": Explanation(
            "The solve reached `time_limit_s`. The message says which setpoints it returned, or how many periods of "
            "envelopes are not solved.",
            "Check `within_limits` before you use the setpoints, and allow more time.",
        ),
        "iteration_limit": Explanation(
            "The solve reached `max_iterations`. The message says which setpoints it returned.",
            "Check `within_limits` before you use the setpoints, and allow more iterations.",
        ),
        "stalled": Explanation(
            "The solve stopped without finding an optimum. The message says why, and which setpoints it returned.",
            "Check `within_limits` before you use the setpoints. `residuals` shows where the solve is stuck.",
        ),
        "no_power_flow": Explanation(
            "No power flow solution exists, or none was found for these setpoints.",
            "Check the likely cause that the message gives.",
        ),
        "weights_too_far_apart": Explanation(
            "A small `weight` or a large `alpha` makes a device's marginal welfare over 10⁸ times less than the "
            "typical one. Its setpoint keeps the limits, but may not be optimal.",
            "Lower `alpha`, or bring the weights closer together.",
        ),
        "confidence_not_reached": Explanation(
            "The expected values keep the limits, but some limit holds with less than `confidence_percent`. The "
            "message names the least certain one, or says that the estimate has not converged.",
            "Add meters near that limit, or improve the profiles of the loads there.",
        ),
        "guarantee_not_kept": Explanation(
            "Setpoints curtail a site below its guarantee, or the guaranteed envelopes break a limit of the grid. The "
            "message names the sites.",
            "Read `binding` or `violations` for the limit that is in the way. Relax it, or lower the guarantees.",
        ),
        "taps_unfinished": Explanation(
            "The search for the taps, banks and output steps ran out of time, or had no solution to start from. The "
            "result holds for the positions and steps that it has, but others may be better.",
            "If time ran out, raise `time_limit_s`.",
        ),
        "switching_unfinished": Explanation(
            "The search for the states of the lines and switches ran out of time, or found no states with a power "
            "flow. The result holds after its operations and is no worse than the posted states, but others may be "
            "better.",
            "If time ran out, raise `time_limit_s`.",
        ),
        "tie_out_of_phase": Explanation(
            "The voltages on the two sides of an open line or switch are more than 20° apart, so it is never closed.",
            "Check the transformers' vector groups and the sources' angles, or do not mark it as `switchable`.",
        ),
        "ignored_option": Explanation(
            "An option has no effect: `taps` found no tap with a range, `switches` found nothing to switch, "
            "`controls=followed` found no control to follow, every bus of a balanced grid overrides `v_min_pu` or "
            "`v_max_pu`, or an entry of pandapower's `user_pf_options` is not used.",
            "Leave the option out, or change the file so that it applies.",
        ),
    },
    "grid": {
        "dead_island": Explanation(
            "Some buses have no path to a source. Their loads are not supplied, and their devices get a setpoint of "
            "zero.",
            "Check the switches and lines, and read `unserved_kw`.",
        ),
        "source_outside_band": Explanation(
            "A held voltage is outside the band of its bus. It is accepted as a measured value.",
            "Check the source's `vm_pu` and the band.",
        ),
        "implausible_voltage_level": Explanation(
            "A `vn_kv` is so high that it looks like a value in volts.",
            "Give it in kV, such as 0.4 for 400 V.",
        ),
        "negative_p_max": Explanation(
            "A `p_max_kw` is a little below zero, and is taken as zero.",
            "Nothing, if it is measurement noise.",
        ),
        "energy_clipped": Explanation(
            "A storage device's `energy_kwh` is a little beyond full or empty, and is clipped.",
            "Nothing, if it is measurement noise. Otherwise check `capacity_kwh`.",
        ),
        "store_stops_short": Explanation(
            "Keeping to its `p_min_kw` or `p_max_kw` would empty or overfill a storage device, so its power is nearer "
            "to zero than they allow.",
            "Let its range of power include zero.",
        ),
    },
    "unbalanced": {
        "open_conductor": Explanation(
            "A load or device is on a conductor that leads to no source, winding or earth, such as an open phase or "
            "neutral. A device there gets a setpoint of zero.",
            "Check the open conductors and the node numbers.",
        ),
        "open_phase": Explanation(
            "Only some phases of a line are open, and an open one is back-fed, for example through a transformer. The "
            "setpoints may be holding up its voltage.",
            "If the phase is open by accident, take the devices beyond it out of service.",
        ),
        "no_voltage": Explanation(
            "A load or device is connected between two nodes that have no voltage between them. A device there gets a "
            "setpoint of zero.",
            "Check its phases or node numbers.",
        ),
        "kv_corrected": Explanation(
            "The rated voltage of a load or device differs by a factor of √3 from the grid's voltage there. Its band "
            "is based on the grid's voltage instead.",
            "Correct the rated voltage.",
        ),
        "load_on_jump": Explanation(
            "A load's voltage is held just short of a discontinuity in its model. On the other side of it, the power "
            "flow may be slightly different.",
            "Usually nothing. To remove the warning, make the load's model continuous.",
        ),
        "regulator_would_move": Explanation(
            "The setpoints would make a regulator move its tap, a `CapControl` switch its bank, or an OpenDSS "
            "generator that holds its voltage change its reactive power.",
            "Expect the real voltages to differ. With `taps=optimised`, opfd sets the regulators' taps itself.",
        ),
        "regulators_unsettled": Explanation(
            "At the file's own operating point the regulators or the capacitor controls hunt, or no power flow is "
            "found at which they and the generators settle.",
            "Widen the controls' bands, or type the taps and states and use `taps=held` and `controls=held`.",
        ),
        "curve_may_hunt": Explanation(
            "The devices' curves are so steep for this grid that their loop gain is near 1 or above, so the real "
            "inverters may oscillate.",
            "Flatten the curves, or slow the inverters' response.",
        ),
        "control_approximated": Explanation(
            "With `controls=followed`, a control of the file has a setting that opfd ignores or can only approximate. "
            "The message names the setting and the elements.",
            "Check that your study does not depend on it. To give the exact curves, convert the file and edit them.",
        ),
    },
    "readings": {
        "invalid_reading": Explanation(
            "A reading has the `quality` `invalid`, so the element keeps its last good values.",
            "Check the meter or its link.",
        ),
        "stale_reading": Explanation(
            "A reading has the `quality` `stale`, so the element keeps its last good values.",
            "Check the meter or its link.",
        ),
        "null_reading": Explanation(
            "A field of a reading is `null`, so it keeps its last value.",
            "Leave out a field that has not changed. To lift a limit, post a wide one.",
        ),
        "implausible_reading": Explanation(
            "A load, a tap position or a stored energy cannot be right, so the element keeps its last good values.",
            "Check the meter, and the unit of the value.",
        ),
        "old_reading": Explanation(
            "An element or a meter has had no good value for `max_age_s`. The element keeps its values, and the "
            "meter's correction is dropped.",
            "Repeat every value within `max_age_s`, even one that seldom changes.",
        ),
        "unknown_id": Explanation(
            "An `invalid` or `stale` reading names an element that the network does not have, and is skipped.",
            "Correct the id. A good reading with that id would make the whole post fail.",
        ),
        "time_zone_assumed": Explanation(
            "A table in CSV has times without a zone, so they are taken as UTC.",
            "Name the zone in the column's title, as in `timestamp (UTC)` or `start (Europe/Berlin)`.",
        ),
        "line_closed": Explanation(
            "A reading with `open_end` set to `null` has closed an end that was open.",
            "Post `none` to close a line without this warning.",
        ),
    },
    "loop": {
        "network_id_differs": Explanation(
            "The post's `network_id` is neither the id in the URL nor the name in the stored file.",
            "Check that the post went to the right network.",
        ),
        "network_id_replaced": Explanation(
            "The network is stored under the id in the URL, which differs from the file's `network_id`.",
            "Use the id in the URL from now on.",
        ),
        "timestamp_in_future": Explanation(
            "The post's timestamp is more than 5 s ahead of the service's clock. `valid_until` and the age of the "
            "readings count from its arrival.",
            "Check both clocks, and the timestamp's time zone.",
        ),
        "tap_not_confirmed": Explanation(
            "The last result moved a tap or a bank, and this post does not say where it is now.",
            "Post `tap_pos` for every controllable tap, and `step` for every controllable bank, in every cycle.",
        ),
        "switching_not_confirmed": Explanation(
            "The last result asked for a line or a switch to be operated, and this post does not say what state it is "
            "in now. It counts as not operated.",
            "Post `closed` for every switchable switch, and `open_end` for every switchable line, in every cycle.",
        ),
        "details_not_kept": Explanation(
            "An earlier release stored these setpoints without their violations and warnings, and the record of the "
            "solve is gone.",
            "Nothing. The next post replaces them.",
        ),
        "horizon_used_up": Explanation(
            "The horizon's last period has ended, so only the present instant is solved.",
            "Give a new horizon.",
        ),
        "horizon_not_begun": Explanation(
            "The horizon's first period is still ahead, so only the present instant is solved.",
            "Check the horizon's `start` against the `timestamp`.",
        ),
        "reading_overruled": Explanation(
            "One post has a reading and a series for the same field, and they differ. The series is used.",
            "Begin the series with `null` if the reading should count.",
        ),
    },
    "meters": {
        "model_far_off": Explanation(
            "A meter is far from the model, and opfd believes the meter. The message names the sources and taps that "
            "could be the cause.",
            "Correct the model. Powers and prices are still the model's, and the corrections end if the meters fall "
            "silent.",
        ),
        "implausible_meter": Explanation(
            "A meter's value is ignored, because it is impossible or is far from the model with nothing to confirm "
            "it. For a device's output, the last setpoint is used instead.",
            "Check the meter's unit, its sign and its link.",
        ),
        "meter_rejected": Explanation(
            "A meter is left out of the estimate, because it is more than five standard deviations from what the "
            "profiles and the other meters say, or its value is impossible.",
            "Check the meter's sign and unit. If it is right, give it or the loads near it a larger deviation.",
        ),
        "meter_stuck": Explanation(
            "A meter's value has not changed at all while the model's has. It corrects nothing until it changes.",
            "Check the meter or its link.",
        ),
        "meters_not_used": Explanation(
            "Some or all meters could not be compared with the model, because the devices' outputs are unknown or the "
            "model has no power flow solution.",
            "Post `measured_p_kw` and `measured_q_kvar` for the devices.",
        ),
        "setpoint_not_followed": Explanation(
            "A device is off its setpoint, or outside its envelope, by more than 10% of its rating, or a site's meter "
            "is outside its envelope. The new answer still assumes that it follows.",
            "To plan around the device, post `p_min_kw` and `p_max_kw` at its present output.",
        ),
        "p_max_repeats_output": Explanation(
            "A posted `p_max_kw` has fallen to the output at which the device was curtailed. It is applied, so the "
            "device's setpoint cannot rise again.",
            "Post the power that is available without curtailment. If that is not known, post the rating, with "
            "`p_max_known` false.",
        ),
    },
    "matpower and pandapower": {
        "no_costs": Explanation(
            "The file has no costs, so total generation is minimised.",
            "Add costs. For fair curtailment in a pandapower file, use `control=sgens`.",
        ),
        "limit_not_set": Explanation(
            "A pandapower net sets no limit for some branches or buses. As in `runopp`, their loading or voltage is "
            "then not limited, so an `optimal` result may overload them.",
            "Set `max_loading_percent`, `min_vm_pu` and `max_vm_pu` in the net. With `control=sgens`, the missing "
            "limits are 100% and 0.9 to 1.1 pu.",
        ),
        "cost_not_convex": Explanation(
            "A piecewise-linear cost is not convex, and is replaced by the greatest of its segments' lines.",
            "Check the cost's breakpoints.",
        ),
        "several_references": Explanation(
            "An island has several reference buses. The message says which of them hold their angle.",
            "Check that this is intended.",
        ),
    },
    "matpower": {
        "ignored_field": Explanation(
            "A field of the case plays no part in the solve.",
            "Check that your study does not depend on it.",
        ),
        "reference_chosen": Explanation(
            "An island has no reference bus, so opfd chose one.",
            "To choose it yourself, give a bus the type 3.",
        ),
        "power_factor_free": Explanation(
            "A dispatchable load has no fixed power factor, so its P and Q are independent.",
            "To fix the power factor, set one of its Q limits to 0.",
        ),
    },
    "pandapower": {
        "ignored_table": Explanation(
            "A table of the file plays no part in the solve.",
            "Check that your study does not depend on it.",
        ),
        "ignored_controller": Explanation(
            "The file's controllers do not act, as in `runopp`.",
            "Run them in pandapower before you save the file. For taps, use `taps=optimised`, and for a "
            "`DERController`, `controls=followed`.",
        ),
        "ignored_column": Explanation(
            "A column has no effect, or its name looks like a misspelt limit.",
            "Check the column that the message names.",
        ),
        "ignored_cost": Explanation(
            "A cost has no effect, because its element is missing or is not dispatched by cost.",
            "Make the element controllable, or remove the cost.",
        ),
        "ignored_limit": Explanation(
            "A limit in a pandapower file has no effect. In OpenDSS, a generator of model 7 is not limited in "
            "current, or one with `phases=1 conn=delta` keeps its power outside `vminpu` to `vmaxpu`.",
            "Check in the result whether the element exceeds that limit.",
        ),
        "ignored_tap": Explanation(
            "A tap position or range has no effect, for example because `tap_side` or `tap_changer_type` is empty.",
            "Complete the tap changer's data.",
        ),
        "not_controllable": Explanation(
            "A gen keeps its power because it has no P limits, or an sgen stays fixed because it consumes power.",
            "To dispatch the gen, give it `min_p_mw` and `max_p_mw`.",
        ),
        "cut_to_limits": Explanation(
            "A fixed sgen's power is cut to its limits, or a gen stays at a Q limit and does not hold its voltage.",
            "Check the element's limits.",
        ),
        "second_tap": Explanation(
            "The position in the result's `taps` is that of the transformer's second tap changer.",
            "Apply it to `tap2_pos`.",
        ),
        "one_way": Explanation(
            "A dcline whose `p_mw` is 0 is dispatched only from its `to_bus`.",
            "For the other direction, give it a `p_mw` above 0.",
        ),
        "constant_power": Explanation(
            "A load's dependence on the voltage is dropped, and it draws a constant power.",
            "Check that this is accurate enough.",
        ),
        "constant_current": Explanation(
            "A load's constant current is approximated as half constant impedance and half constant power.",
            "Nothing, unless its voltage is far from 1 pu.",
        ),
        "phases_summed": Explanation(
            "The limits are not checked by phase. The net lacks zero-sequence data or has an element without a model "
            "by phase, so each asymmetric load or sgen counts as the sum of its phases.",
            "Add the data or replace the elements that the message names. Until then, one phase may be far beyond a "
            "limit that the result keeps.",
        ),
        "phase_data_assumed": Explanation(
            "In a net that is solved by phase, an element out of service lacks zero-sequence data, or an asymmetric "
            "element does not show its phase. Or the zero sequence of a Yzn transformer depends on the net's "
            "`sn_mva`, as it does in `runpp_3ph`.",
            "Add the data, or a rating such as `sn_b_mva`, before you store the net. For a Yzn, set the net's "
            "`sn_mva` to 1.",
        ),
        "cost_sign": Explanation(
            "The cost of a load, storage or dcline has the sign that `runopp` gives it, which may be the opposite of "
            "what you meant.",
            "Check the signs of the cost's terms.",
        ),
        "differs_from_runopp": Explanation(
            "An xward, an impedance or a dcline is not treated as `runopp` treats it.",
            "Expect a difference if you compare the result with `runopp`'s.",
        ),
    },
    "cgmes": {
        "regulation_held": Explanation(
            "A tap changer, a shunt or a generator's control of another bus regulates in the file, but not in opfd.",
            "For a ratio tap changer, use `taps=optimised`. Otherwise, check that the present state is the right one.",
        ),
        "kind_assumed": Explanation(
            "The file marks no unit as solar or wind, so `control=sgens` takes the generators of no stated kind.",
            "Check that these generators can be curtailed.",
        ),
    },
    "opendss": {
        "ignored_control": Explanation(
            "The controls and protective devices that the message names are not simulated, so their elements stay as "
            "typed.",
            "Use `controls=followed` for an `InvControl` or a `CapControl`. Otherwise, type the state that those "
            "elements should have.",
        ),
        "late_frequency": Explanation(
            "The base frequency is set after `New Circuit`, or only as the source's `frequency`. opfd applies it from "
            "the start.",
            "Set the base frequency before `New Circuit`.",
        ),
        "one_instant": Explanation(
            "The script sets a mode such as `daily`, but without the option `shapes` opfd solves one instant.",
            "For a schedule, use `shapes=daily`, `shapes=yearly` or `shapes=duty`.",
        ),
        "ignored_shape": Explanation(
            "With the option `shapes`, an element stays constant because its shape is for another mode, no element "
            "follows a shape, or opfd does not follow a price shape, a `CVRcurve` or the shape of a storage device.",
            "Choose the mode that the script is written for.",
        ),
        "shape_approximated": Explanation(
            "The periods are longer than a shape's interval, so some of its values are skipped. Or a shape has no "
            "`npts`, so OpenDSS would ignore the values that opfd follows.",
            "Use a shorter `step_s`, or type `npts` before the values.",
        ),
        "controls_move": Explanation(
            "With the option `shapes`, a regulator or a capacitor control settles at different positions in "
            "different periods. The limits of each period are kept at the positions of that period.",
            "The rows of `taps` have the positions in `schedule`. Use `taps=scheduled` to let opfd choose them.",
        ),
        "cut_out": Explanation(
            "A PV system is below its `%Cutout`, so it has no power available.",
            "Check its `irradiance`.",
        ),
        "no_vars": Explanation(
            "A PV system has `%PminNoVars`, or a storage device's Q limits depend on its power, so its Q is held at 0.",
            "Remove that property if the device should supply reactive power.",
        ),
        "forward_only": Explanation(
            "A regulator is `reversible` or `cogen`, but only its forward settings are followed.",
            "If the power flows in reverse, type the taps and use `taps=held`.",
        ),
        "stopped_regulator": Explanation(
            "A `RegControl` is disabled, or gets `maxtapchange=0`, after a `Solve`. Its tap stays as typed, whereas "
            "OpenDSS keeps the tap of that `Solve`.",
            "Type the tap that OpenDSS reached.",
        ),
        "locked_switch": Explanation(
            "A `state` or `action` after `lock=yes` is ignored, as in OpenDSS. Or the `action` of a `SwtControl` "
            "counts although the control is off or is locked afterwards, which DSS C-API may not follow.",
            "Check that the switch is in the state that you meant.",
        ),
        "engines_differ": Explanation(
            "The topology depends on something that EPRI's OpenDSS and DSS C-API read differently.",
            "Type what the message suggests, so that both engines agree.",
        ),
        "equal_phases": Explanation(
            "A device has `balanced=yes`, but opfd gives each of its phases an equal power.",
            "Expect a small difference from OpenDSS where the voltages are unbalanced.",
        ),
        "ignored_cut_off": Explanation(
            "A ZIP load's cut-off voltage is inside the voltage band. opfd never applies a cut-off, and warns only in "
            "this case.",
            "Check whether the load's voltage in the result is below the cut-off.",
        ),
        "shorted_phase": Explanation(
            "A phase of a load or device begins and ends at the same node, so it carries no power.",
            "Check the node numbers of its bus.",
        ),
        "absolute_path": Explanation(
            "An absolute path in a script is taken to mean one of the files that you sent.",
            "Check that the message names the right file.",
        ),
        "no_coordinates": Explanation(
            "A file of bus coordinates is missing. This affects only the drawing.",
            "Send the file with the feeder.",
        ),
        "defined_twice": Explanation(
            "A second `New` with the same name edits the first element, and creates no other.",
            "Rename one of them if you meant two elements.",
        ),
        "unknown_unit": Explanation(
            "A unit such as `feet` is not recognised and counts as no unit, as in OpenDSS.",
            "Use `mi`, `kft`, `km`, `m`, `ft`, `in`, `cm` or `mm`.",
        ),
        "ignored_values": Explanation(
            "An empty value ends its command, as in OpenDSS, so the values after it are ignored.",
            "Fill in or remove the empty value.",
        ),
        "no_effect": Explanation(
            "`Update` and `Edit Circuit.name` edit nothing, and a generator's `rneut` and `xneut` do nothing, as in "
            "OpenDSS.",
            "Remove them. To change the source, edit `Vsource.source`.",
        ),
        "opendss_quirk": Explanation(
            "opfd reads the script as OpenDSS does, but that may not be what its author meant.",
            "Check the element or the line that the message names.",
        ),
    },
    "conversion": {
        "resistance_left_out": Explanation(
            "A leg of a three-winding transformer has a negative resistance, which is 0 in the snapshot.",
            "Expect slightly higher losses than in the file.",
        ),
        "limit_as_current": Explanation(
            "A limit in MVA becomes the current that carries that power at 1 pu.",
            "Adjust the limit if the voltage is far from 1 pu.",
        ),
        "limit_on_rated_current": Explanation(
            "A transformer's limit is based on its rated current, whereas `runopp` uses the buses' `vn_kv`.",
            "Adjust `max_loading_percent` if the difference matters.",
        ),
        "role_changed": Explanation(
            "A reference generator becomes a source, or an ext_grid that holds no angle becomes a device.",
            "Look for the element in its new table.",
        ),
        "voltage_held": Explanation(
            "A reference bus whose voltage was free is now held at the generator's setpoint. The same happens to a "
            "controllable ext_grid in a solve by phase.",
            "Check the source's `vm_pu`.",
        ),
        "level_assumed": Explanation(
            "A bus without a `baseKV` is given 1 kV.",
            "Give it a `baseKV` if you need true currents and impedances.",
        ),
        "admittance_as_shunts": Explanation(
            "Charging that does not fit a transformer's T circuit becomes a shunt at each end, whose current no longer "
            "counts towards the limit.",
            "If you switch the branch off, switch off its shunts too.",
        ),
        "transfer_fixed": Explanation(
            "A dcline that was dispatched now carries its `p_mw`, and its costs are left out.",
            "Check that this is the transfer that you want.",
        ),
        "impedance_held": Explanation(
            "An impedance that depended on the tap keeps its value at the present position.",
            "Convert the file again if the tap moves far.",
        ),
        "tap_held": Explanation(
            "With `taps=optimised`, a tap stays fixed if it shifts the phase, follows a table, is a second tap "
            "changer or is at a star point. A solve by phase holds a tap that changes the shift or the impedance.",
            "After a conversion, solve the original file to optimise that tap.",
        ),
        "constant_cost": Explanation(
            "Constant costs are left out. This changes the welfare, but not the setpoints.",
            "Add them back if you compare total costs.",
        ),
        "cost_left_out": Explanation(
            "The costs of generators that are out of service are left out.",
            "Give such a device a utility before you put it in service.",
        ),
        "steps_left_out": Explanation(
            "A bank's steps are unequal or too many, or it is not connected as a shunt, so the snapshot has only its "
            "present power.",
            "If opfd is to set the bank, give each step a shunt of its own.",
        ),
        "regulators_fixed": Explanation(
            "An OpenDSS regulator keeps the tap at which it settled, a bank with a `CapControl` keeps its step, or a "
            "generator of model 3, or a gen of a three-phase pandapower net, keeps its reactive power.",
            "Post `tap_pos`, or the generator's `q_kvar`, whenever it changes. Store a bank's new `step`.",
        ),
    },
}
