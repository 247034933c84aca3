// The start of the self-contained report: the view of the data that the file carries.

import { createView } from "./view.js";

createView(document.getElementById("view"))(JSON.parse(document.getElementById("data").textContent));
