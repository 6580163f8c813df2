import type { Context } from 'hono';
import { soon } from '../../support/timers.js';

/**
 * Calls `listener` with the response that the application returns, once the middleware around ours
 * has had its last word on it. A session sets its cookie only then.
 *
 * Hono has no hook for that moment. But the last that it does is to read `c.finalized` and, at once,
 * `c.res`. If it ever stops doing so, `listener` is not called, and nothing is stored.
 */
export function onLastWord(c: Context, listener: (response: Response) => void): void {
  const inherited: object = Object.getPrototypeOf(c);
  const { header } = c;
  let { finalized } = c;
  let asked = false;

  Object.defineProperties(c, {
    finalized: {
      configurable: true,
      get() {
        asked = true;
        soon(() => {
          asked = false;
        });
        return finalized;
      },
      set(value: boolean) {
        finalized = value;
        asked = false;
      },
    },
    res: {
      configurable: true,
      get() {
        const response: Response = Reflect.get(inherited, 'res', c);
        if (asked && finalized) listener(response);
        asked = false;
        return response;
      },
      set: (response: Response | undefined) => void Reflect.set(inherited, 'res', response, c),
    },
  });
  // It reads `finalized` too.
  c.header = ((...args: Parameters<typeof header>) => {
    header(...args);
    asked = false;
  }) as typeof header;
}
