import { type Fields, type FieldValue, membersOf, textOf } from './fields.js';

/** The status and headers of a response that has not left. Node's own response is one. */
export interface ResponseHead {
  statusCode: number;
  getHeader(name: string): FieldValue;
  /** A new object each time. */
  getHeaders(): Record<string, FieldValue>;
  setHeader(name: string, value: NonNullable<FieldValue>): unknown;
  removeHeader(name: string): unknown;
  /** Every outgoing message has this method, though Node's types give it to client requests only. */
  getRawHeaderNames?(): string[];
}

/** A head that belongs to no response yet. It takes `fields` over. */
export class DraftHead implements ResponseHead {
  statusCode: number;
  readonly fields: Record<string, FieldValue>;

  constructor(statusCode: number, fields: Record<string, FieldValue>) {
    this.statusCode = statusCode;
    this.fields = fields;
  }

  getHeader(name: string): FieldValue {
    return this.fields[name.toLowerCase()];
  }

  getHeaders(): Record<string, FieldValue> {
    return { ...this.fields };
  }

  setHeader(name: string, value: NonNullable<FieldValue>): void {
    this.fields[name.toLowerCase()] = value;
  }

  removeHeader(name: string): void {
    delete this.fields[name.toLowerCase()];
  }
}

/** A copy that later changes to the response cannot reach. */
export function copyHeaders(res: ResponseHead): Fields {
  const headers = res.getHeaders();
  for (const name in headers) {
    const value = headers[name];
    if (Array.isArray(value)) headers[name] = [...value];
  }
  return headers;
}

/** Makes the response's headers those of `headers` again. */
export function restoreHeaders(res: ResponseHead, headers: Fields): void {
  for (const name of Object.keys(res.getHeaders())) {
    if (headers[name] === undefined) res.removeHeader(name);
  }
  for (const [name, value] of Object.entries(headers)) {
    if (value === undefined || isSame(value, res.getHeader(name))) continue;
    res.setHeader(name, typeof value === 'object' ? [...value] : value);
  }
}

/** Adds to a header that is a list, unless it has that member already. */
export function appendMember(res: ResponseHead, name: string, value: string): void {
  const earlier = res.getHeader(name);
  if (earlier === undefined) res.setHeader(name, value);
  else if (!membersOf(earlier).includes(value.toLowerCase())) {
    res.setHeader(name, `${textOf(earlier)}, ${value}`);
  }
}

export function isSame(one: FieldValue, other: FieldValue): boolean {
  return (one === undefined) === (other === undefined) && textOf(one) === textOf(other);
}
