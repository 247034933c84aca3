// Starts the single-file report, which shows the result that the file carries.

import { createView } from "./view.js";

createView(document.getElementById("view")).show(JSON.parse(document.getElementById("data").textContent));
