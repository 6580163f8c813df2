import type { ExecutionContext } from '@nestjs/common';
import { type AdmissionOptions, type Decision, decide, type Limiter } from '../http/admission.js';
import type { Fields } from '../http/fields.js';
import { type Http, isSent } from './platform.js';

type Request = Http['request'];
type Response = Http['response'];

/** Where Apollo and Mercurius, on Express and Fastify, put the request and its response. */
interface GraphqlContext {
  readonly req?: Request & { readonly res?: Response };
  readonly res?: Response;
  readonly reply?: Response & { readonly request?: Request };
}

/** One decision, and the resolvers that it lets run. */
interface SharedDecision {
  readonly decision: Promise<Decision | undefined>;
  running: number;
  /** True once one of them has ended in a way that counts. */
  counted: boolean;
}

const requests = new WeakMap<object, GraphqlRequest>();

/** Undefined unless this is a resolver that runs for an HTTP request. */
export function graphqlRequestOf(context: ExecutionContext): GraphqlRequest | undefined {
  if (context.getType<string>() !== 'graphql') return undefined;
  // From the end, because a federated reference resolver has one argument fewer.
  const { req, res, reply }: GraphqlContext = context.getArgs().at(-2) ?? {};
  // Over a WebSocket, `req` is the connection's context.
  const request = [req, reply?.request].find((each) => each?.method && 'ip' in each);
  if (request === undefined) return undefined;
  const response = [req?.res, res, reply].find((each) => typeof each?.header === 'function');
  const known = requests.get(request) ?? new GraphqlRequest(request, response);
  requests.set(request, known);
  return known;
}

/** An HTTP request to GraphQL, which meets the guard once for each resolver that it calls. */
class GraphqlRequest {
  readonly request: Request;
  readonly #response: Response | undefined;
  readonly #address: string | undefined;
  readonly #earlierHeaders: Fields;
  /** What the headers report: each limiter's latest decision, or its first refusal. */
  readonly #reported = new Map<Limiter, Decision>();
  #shared: SharedDecision | undefined;

  constructor(request: Request, response: Response | undefined) {
    this.request = request;
    this.#response = response;
    this.#address = request.ip;
    this.#earlierHeaders = response?.getHeaders() ?? {};
  }

  /** With `once`, all such resolvers of the request spend together. */
  async decide(
    limiter: Limiter,
    { skip, ...options }: AdmissionOptions<ExecutionContext>,
    context: ExecutionContext,
    once: boolean,
  ): Promise<Decision | undefined> {
    const call = this.#withHttp(context);
    // Asked for each resolver, so that one which is skipped does not exempt the others.
    if (skip !== undefined && (await skip(call))) return undefined;
    const spend = async (): Promise<Decision | undefined> => {
      const decision = await decide(limiter, options, call, this.#address);
      if (decision !== undefined) this.#report(limiter, decision);
      return decision;
    };
    if (!once) return spend();
    this.#shared ??= { decision: spend(), running: 0, counted: false };
    return this.#join(this.#shared);
  }

  /** The permits go back once all the resolvers have ended, if none ended in a way that counts. */
  async #join(shared: SharedDecision): Promise<Decision | undefined> {
    shared.running++;
    const decision = await shared.decision;
    const reservation = decision?.reservation;
    if (decision === undefined || reservation === undefined) return decision;
    const counts = async (status: number): Promise<boolean> => {
      if (await reservation.counts(status)) shared.counted = true;
      if (--shared.running > 0 || shared.counted) return true;
      // Mutations run one after another, and the next must spend again.
      this.#shared = undefined;
      return false;
    };
    return { ...decision, reservation: { counts, refund: reservation.refund } };
  }

  /** Lets a `key` or `skip` that was written for routes find the request where it looks for it. */
  #withHttp(context: ExecutionContext): ExecutionContext {
    const http = {
      getRequest: () => this.request,
      getResponse: () => this.#response,
      getNext: () => undefined,
    };
    return Object.assign(Object.create(context), { switchToHttp: () => http });
  }

  #report(limiter: Limiter, decision: Decision): void {
    const response = this.#response;
    if (response === undefined || isSent(response)) return;
    if (this.#reported.get(limiter)?.result.allowed === false) return;
    this.#reported.set(limiter, decision);
    const headers: Record<string, string> = {};
    const sent = (name: string) => headers[name] ?? this.#earlierHeaders[name.toLowerCase()];
    for (const each of this.#reported.values()) Object.assign(headers, each.headers(sent));
    for (const [name, value] of Object.entries(headers)) response.header(name, value);
  }
}
