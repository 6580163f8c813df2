/** A header's value as Node.js and the frameworks on it hold one. */
export type FieldValue = string | number | readonly string[] | undefined;

/** Headers by lower-case name: `request.headers`, or what `response.getHeaders()` returns. */
export type Fields = Readonly<Record<string, FieldValue>>;

/** Up to the next comma that is not in quotes. A quote that is never closed is a plain character. */
const DIRECTIVE = /(?:"[^"]*"|[^,])+/g;

/** All the lines of a header as one. */
export function textOf(value: FieldValue): string {
  return typeof value === 'object' ? value.join(', ') : String(value ?? '');
}

/** The members of a header such as `Vary`, in lower case. */
export function membersOf(value: FieldValue): string[] {
  const members = textOf(value).toLowerCase().split(',');
  return members.map((member) => member.trim()).filter((member) => member !== '');
}

/** The directives of a `Cache-Control` header. One without an argument maps to `''`. */
export function directivesOf(value: FieldValue): Map<string, string> {
  const directives = new Map<string, string>();
  for (const member of textOf(value).toLowerCase().match(DIRECTIVE) ?? []) {
    const [name = '', argument = ''] = member.split('=', 2).map((part) => part.trim());
    if (!directives.has(name)) directives.set(name, argument.replaceAll('"', ''));
  }
  return directives;
}

/** `text` as a structured field's string (RFC 9651), which holds only printable ASCII. */
export function quoted(text: string): string {
  const ascii = text.toWellFormed().replace(/[^\x20-\x7e]+/g, encodeURIComponent);
  return `"${ascii.replace(/["\\]/g, '\\$&')}"`;
}
