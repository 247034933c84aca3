// Reads and writes the page's address, whose fragment says what is shown.

export const addressOf = (fields) => `#${new URLSearchParams(fields)}`;
export const inAddress = () => Object.fromEntries(new URLSearchParams(location.hash.slice(1)));
