/** In characters. */
export const LONGEST_KEY = 4096;

/** Where in a line the key is. By default it is the whole line. */
export interface KeyChoice {
  /** A number from 1, or a name in the header. */
  column?: string | undefined;
  /** What parts the columns. Default: found from the first lines. */
  delimiter?: string | undefined;
  /** A field of JSON lines, such as `req.url`. */
  field?: string | undefined;
  /** Told of lines that were not taken for requests. */
  onNote?: ((note: string) => void) | undefined;
}

/** A trace that cannot be used. The message names the file and the fix. */
export class TraceError extends Error {
  override name = 'TraceError';
}
