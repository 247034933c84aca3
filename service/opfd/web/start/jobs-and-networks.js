// Lists the recent jobs and the stored networks on the start screen.

import { currentTime, get } from "../api/requests.js";
import { addressOf } from "../common/address.js";
import { button, el, fill, name } from "../common/dom.js";
import { capital, count, moment, spaced } from "../common/format.js";
import { troublesOf } from "../verdict/headline.js";

// Each kind is fetched separately, because a running loop would push everything else out of one list within seconds.
const RECENT = { job: 6, solve: 6, measurements: 3 };
const MOST_NETWORKS = 15;
const FOR_GOAL = { envelopes: " for envelopes", state: " for the state" };
const STATE_STATUS = { optimal: "within limits", infeasible: "outside limits" };
const CAME_AS = { job: "job", solve: "solve", measurements: "measurement post" };

export function showLists(signal) {
  list("jobs", recentJobs, "No job has been submitted yet.", signal);
  list("networks", storedNetworks, "No network is stored yet. An adapter or the gateway stores one.", signal);
}

async function list(id, load, whenEmpty, signal) {
  const node = document.getElementById(id);
  try {
    const items = await load(signal);
    fill(node, items.length ? items : el("li.hint", {}, whenEmpty));
  } catch (error) {
    const retry = button("Try again", () => showLists(signal), { class: "link" });
    if (!signal.aborted) fill(node, el("li.hint", {}, error.message, " ", retry));
  }
}

function entry(route, title, remark) {
  return el("li", {}, el("a", { href: addressOf(route) }, el("b", {}, name(title)), el("span", {}, remark)));
}

async function recentJobs(signal) {
  const pages = await Promise.all(
    Object.entries(RECENT).map(([kind, limit]) => get(`v1/jobs?kind=${kind}&limit=${limit}`, { signal })),
  );
  const jobs = pages.flatMap((page) => page.jobs).sort((a, b) => d3.descending(a.id, b.id));
  return jobs.map((job) => {
    const kind = CAME_AS[job.kind] + (FOR_GOAL[job.options.goal] ?? "");
    const status = (job.options.goal === "state" && STATE_STATUS[job.status]) || job.status;
    const remark = `${capital(spaced(status ?? job.state))} · ${kind} · ${moment(job.submitted_at)}`;
    return entry({ job: job.id }, job.network_id ?? "Unnamed grid", remark);
  });
}

async function storedNetworks(signal) {
  const { networks } = await get(`v1/networks?order=trouble&limit=${MOST_NETWORKS}`, { signal });
  return networks.map((network) => {
    const sizes = `${count(network.buses, "bus", "buses")}, ${count(network.devices, "device")}`;
    const troubles = troublesOf(network, currentTime()).map((label) => [el("strong", {}, label), " · "]);
    return entry({ network: network.id }, network.id, [troubles, `${sizes} · changed ${moment(network.updated_at)}`]);
  });
}
