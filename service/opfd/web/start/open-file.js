// Solves a file or an example, and keeps its options and its result in the address, so that Reload and Back find them.

import { recordedResult, solved } from "../api/open-result.js";
import { Refusal, getFile, jobPath, nullIfGone } from "../api/requests.js";
import { addressOf, inAddress } from "../common/address.js";
import { changesBetween } from "./changes.js";
import { chosenOptions, offerByContent, offerFor, resetOptions } from "./options-form.js";

const NOT_KEPT = "The service no longer keeps this result. Choose the file again, and it is solved with these options.";
const FROM_COPY = "“Solve again” uses the service's copy of this file. If you have edited it, choose it again.";

const readers = new Map(); // by the id of a result, the function that reads its file from the disk
let current = null; // the file that the form belongs to

const copyOf = (id, screen) => id && getFile(`${jobPath(id)}/input`, screen.asking).catch(nullIfGone);

/** Opens a file that was dropped or chosen. If it is the file that is open already, the options stay. */
export function openFile(run, { title, read }) {
  const isOpen = inAddress().file === title;
  if (!isOpen) history.pushState(null, "", addressOf({ file: title }));
  if (isOpen && current?.title === title) Object.assign(current, { read, isCopy: false }).again();
  else open(run, { title, read }, inAddress());
}

export function openExample(run, address) {
  const title = address.example.includes(".") ? address.example : `${address.example}.json`;
  const read = (screen) => getFile(`static/examples/${encodeURIComponent(title)}`, screen.asking);
  open(run, { title, read }, address);
}

/** Shows the result of a file that was opened earlier, from the service's record of its solve. */
export function reopenFile(run, address) {
  const { file: title, result: id } = address;
  async function readCopy(screen) {
    const copy = await copyOf(id, screen);
    if (!copy) throw new Refusal({ status: 410, detail: id ? NOT_KEPT : "Choose the file again.", needsFile: true });
    return copy;
  }
  open(run, { title, read: readers.get(id) ?? readCopy, isCopy: !readers.has(id), recordId: id }, address);
}

/** `file` is {title, read, isCopy, recordId}. It is read anew for each solve, because it may have been edited. */
function open(run, file, { example, ...given }) {
  const place = example ? { example } : { file: file.title };
  let [last, { recordId }] = [null, file];

  async function solve(screen) {
    screen.busy("Reading…");
    const id = recordId;
    recordId = null;
    const copy = await copyOf(id, screen);
    const body = copy ?? (await file.read(screen));
    await offerByContent(body, screen.asking.signal);
    const [options, bytes] = [chosenOptions(), new Uint8Array(await body.arrayBuffer())];
    screen.busy("Solving…");
    const subject = await (copy ? recordedResult(screen, id) : solved(screen.asking, body, options));
    const { description, result } = subject;
    screen.show({ ...subject, title: file.title });
    offerFor({ format: description.format, description, result });
    const now = { options, result, bytes };
    screen.aside(last && changesBetween(last, now));
    screen.note(file.isCopy && FROM_COPY);
    last = now;
    if (!example && !file.isCopy) readers.set(result.id, file.read);
    const address = { ...place, ...(!example && { result: result.id }), ...options };
    history.replaceState(null, "", addressOf(address));
  }

  current = Object.assign(file, { again: () => run(file.title, solve, file.again) });
  resetOptions(given, file.again);
  file.again();
}
