import type { FastifyReply } from 'fastify';
import type { FieldValue } from '../http/fields.js';
import type { ResponseHead } from '../http/headers.js';

/** Fastify keeps a reply's headers apart from those of Node's response, until it sends them. */
export class ReplyHead implements ResponseHead {
  readonly #reply: FastifyReply;

  constructor(reply: FastifyReply) {
    this.#reply = reply;
  }

  get statusCode(): number {
    return this.#reply.statusCode;
  }

  set statusCode(status: number) {
    this.#reply.code(status);
  }

  getHeader(name: string): FieldValue {
    return this.#reply.getHeader(name);
  }

  getHeaders(): Record<string, FieldValue> {
    return this.#reply.getHeaders();
  }

  setHeader(name: string, value: NonNullable<FieldValue>): void {
    // `header` adds to the cookies, where it replaces anything else.
    if (name === 'set-cookie') this.removeHeader(name);
    this.#reply.header(name, value);
  }

  removeHeader(name: string): void {
    this.#reply.removeHeader(name);
    if (this.#reply.raw.hasHeader(name)) this.#reply.raw.removeHeader(name);
  }
}
