/** What the check's origin has under this name. */
export async function read(name, options) {
  const response = await fetch(`${process.env.ORIGIN_URL}/${name}`, options);
  return response.text();
}

/** For the check to find in a response. Its last word differs with each render. */
export function show(text) {
  return `[[${text} ${crypto.randomUUID()}]]`;
}
