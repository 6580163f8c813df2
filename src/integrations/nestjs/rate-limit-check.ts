import type { CallHandler, ExecutionContext, NestInterceptor } from '@nestjs/common';
import { warnOnce } from '../../support/warnings.js';

/** The handlers that a `RateLimitGuard` has been asked about, or that have been warned of. */
const known = new WeakSet<object>();

export function noteGuarded(context: ExecutionContext): void {
  known.add(context.getHandler());
}

/** `@RateLimit` only describes a limit. This runs after the guards, and says if none has applied it. */
export const guardCheck: NestInterceptor = {
  intercept(context: ExecutionContext, next: CallHandler) {
    const handler = context.getHandler();
    if (!known.has(handler)) {
      known.add(handler);
      warnOnce(
        'RATE_LIMIT_UNGUARDED',
        `@RateLimit has no effect on ${context.getClass().name}.${handler.name}, because RateLimitGuard did not run for it.`,
        'Add @UseGuards(RateLimitGuard), or provide it as APP_GUARD.',
      );
    }
    return next.handle();
  },
};
