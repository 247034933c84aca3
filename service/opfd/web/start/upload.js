// Turns the files that are dropped or chosen into one request body. Several files or a folder are packed as a ZIP. Both
// `chosen` and `dropped` return {title, read}, where `read` gives that body as a Blob, from what is on the disk then.

import { Refusal } from "../api/requests.js";

// The service's own limits.
const MOST_MIB = 64;
const MOST_UNPACKED_MIB = 256;
const MOST_MEMBERS = 20_000;

const PACKED_AT = "2000-01-01"; // fixed, so that the same files always give the same ZIP

const CHANGED =
  "It has been edited, moved or deleted since you chose it, and the browser will not read it again unasked. " +
  "Choose it again, and it is solved with the same options.";

const SCRIPT = /\.(dss|txt)$/i;
const PROFILE = /\.(xml|rdf|zip)$/i;
const HIDDEN = /(^|\/)(\.|__macosx\/)/i;
const NEVER_READ = /\.(pdf|docx?|xls[xmb]?|pptx?|png|jpe?g|gif|bmp|svg|zip|7z|gz|rar|exe|dll)$/i;

/** Takes the files of a file input or a folder input. */
export function chosen([...files]) {
  const folder = files[0]?.webkitRelativePath.split("/")[0];
  if (files.length === 1 && !folder) return { title: files[0].name, read: fromDisk(() => copy(files[0])) };
  const members = files.map((file) => [file.webkitRelativePath || file.name, file]);
  return files.length
    ? { title: folder || `A set of ${files.length} files`, read: fromDisk(() => pack(members)) }
    : null;
}

/** Takes dropped files or folders. It must be called during the drop event. */
export function dropped({ items, files }) {
  const entries = [...items].map((item) => item.webkitGetAsEntry()).filter(Boolean);
  if (!entries.length) return chosen(files);
  const [first, isAlone] = [entries[0], entries.length === 1];
  const read = async () => (isAlone && first.isFile ? copy(await fileOf(first)) : pack(await membersOf(entries)));
  return { title: isAlone ? first.name : `A set of ${entries.length} files`, read: fromDisk(read) };
}

/** Returns an entry's file as it is now. A file from an input, by contrast, is tied to the time when it was chosen. */
const fileOf = (entry) => new Promise(entry.file.bind(entry));

/** Wraps `read`, so that it says why a browser refuses to read a file. */
function fromDisk(read) {
  return () =>
    read().catch((error) => {
      throw error instanceof DOMException ? new Refusal({ status: 409, detail: CHANGED, needsFile: true }) : error;
    });
}

/** Returns the names of the scripts in a ZIP, or null if the body is not a ZIP. */
export async function scriptsIn(body) {
  if ((await body.slice(0, 4).text()) !== "PK\x03\x04") return null;
  const names = [];
  function filter({ name }) {
    checkCount(names.push(name));
    return false; // so that nothing is unpacked
  }
  try {
    fflate.unzipSync(new Uint8Array(await body.arrayBuffer()), { filter });
  } catch {
    return []; // the service says what is wrong with it
  }
  return names.filter((name) => SCRIPT.test(name) && !HIDDEN.test(name)).sort();
}

/** Copies a file into memory, so that all requests of one solve get the same content. */
async function copy(file) {
  checkSize(file.size, MOST_MIB, "The file");
  return new Blob([await file.arrayBuffer()]);
}

/** Returns [path, file] for every file in these entries and their subfolders. */
async function membersOf(entries, members = []) {
  for (const entry of entries.filter(({ name }) => !name.startsWith("."))) {
    if (entry.isFile) {
      checkCount(members.push([entry.fullPath.slice(1), await fileOf(entry)]));
      continue;
    }
    const reader = entry.createReader(); // which gives a hundred entries at a time
    for (let some; (some = await new Promise(reader.readEntries.bind(reader))).length;) await membersOf(some, members);
  }
  return members;
}

async function pack(members) {
  const visible = members.filter(([path]) => !HIDDEN.test(path.replace(/^[^/]*\//, "")));
  const has = (pattern) => visible.some(([path]) => pattern.test(path));
  const isCgmes = has(PROFILE) && !has(/\.dss$/i);
  const kept = visible.filter(([path]) => (isCgmes && PROFILE.test(path)) || !NEVER_READ.test(path));
  if (!isCgmes && !has(SCRIPT)) {
    const detail = "A folder or several files are read as OpenDSS or CGMES, but there is no .dss script among them,";
    throw new Refusal({ status: 415, detail: `${detail} and no XML profile. Open any other grid by itself.` });
  }
  checkCount(kept.length);
  checkSize(
    d3.sum(kept, ([, file]) => file.size),
    MOST_UNPACKED_MIB,
    "The folder",
  );
  const contents = Object.create(null);
  for (const [path, file] of kept) contents[path] = new Uint8Array(await file.arrayBuffer());
  const packed = new Blob([fflate.zipSync(contents, { level: 1, mtime: PACKED_AT })]);
  checkSize(packed.size, MOST_MIB, "Packed, the folder");
  return packed;
}

function checkSize(bytes, mebibytes, subject) {
  if (bytes > mebibytes * 2 ** 20)
    throw new Refusal({ status: 413, detail: `${subject} is larger than ${mebibytes} MiB.` });
}

function checkCount(count) {
  if (count > MOST_MEMBERS)
    throw new Refusal({ status: 413, detail: "There are more than 20,000 files. Open the feeder's folder alone." });
}
