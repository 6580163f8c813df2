import type { FastifyReply, FastifyRequest, onRequestHookHandler } from 'fastify';
import type { RateLimitResult } from '../../rate-limit/types.js';
import { toError } from '../../support/errors.js';
import { checkChoice, checkOptions } from '../../support/validate.js';
import {
  ADMISSION_OPTIONS,
  type AdmissionOptions,
  checkLimit,
  decide,
  type Limiter,
  settleOnFinish,
} from '../http/admission.js';
import { PROBLEM_CONTENT_TYPE, refusalBody } from '../http/rate-limit-headers.js';
import { isRefreshRequest } from '../http/refresh-mark.js';
import { checkShape } from '../http/shape.js';

export interface RouteLimitOptions extends AdmissionOptions<FastifyRequest> {
  /** The limiter to spend from. Default: the plugin's. */
  limiter?: Limiter | undefined;
  /** The limit is the last hook of this kind. At `'preHandler'`, `key` can read the body. Default: `'onRequest'`. */
  hook?: 'onRequest' | 'preHandler' | undefined;
  /**
   * Called for a refusal, with the status and headers set. As in any hook, one that answers returns
   * `reply`. Unless it answers, the usual body is sent.
   */
  onLimit?:
    | ((request: FastifyRequest, reply: FastifyReply, result: RateLimitResult) => unknown)
    | undefined;
}

interface LimitHook {
  readonly stage: 'onRequest' | 'preHandler';
  readonly hook: onRequestHookHandler;
}

const OWNER = 'config.limit';

export function limitHook(
  given: RouteLimitOptions | true,
  fallback: Limiter | undefined,
): LimitHook {
  const options = given === true ? {} : given;
  checkOptions(options, [...ADMISSION_OPTIONS, 'limiter', 'hook', 'onLimit'], OWNER);
  const { limiter: named, hook = 'onRequest', ...admission } = options;
  const limiter = (named ?? fallback) as Limiter;
  checkShape(limiter, 'rulesFor', `The limiter of ${OWNER} or of the plugin`, 'a rate limiter');
  checkLimit(limiter, admission, OWNER, ['onLimit']);

  /** Resolves to whether the request may go on. */
  async function admit(request: FastifyRequest, reply: FastifyReply): Promise<boolean> {
    const decision = await decide(limiter, admission, request, request.ip);
    if (decision === undefined) return true;
    // Something else, such as a timeout, has answered meanwhile.
    if (reply.sent) return false;

    const { result, reservation } = decision;
    if (reservation !== undefined) settleOnFinish(reservation, reply.raw);
    // On Node's response, so that a hijacked reply has them too.
    for (const [name, value] of Object.entries(decision.headers((sent) => reply.getHeader(sent)))) {
      reply.removeHeader(name).raw.setHeader(name, value);
    }
    if (result.allowed) return true;
    reply.code(429);
    await admission.onLimit?.(request, reply, result);
    if (!reply.sent)
      reply.type(PROBLEM_CONTENT_TYPE).send(Buffer.from(refusalBody(result, reply.statusCode)));
    return false;
  }

  return {
    stage: checkChoice(hook, 'hook', ['onRequest', 'preHandler']),
    hook(request, reply, done) {
      if (isRefreshRequest(request)) return done();
      admit(request, reply).then(
        (admitted) => admitted && done(),
        (error) => done(toError(error)),
      );
    },
  };
}
