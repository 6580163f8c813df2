import type { ExecutionContext } from '@nestjs/common';
import { ROUTE_ARGS_METADATA, SSE_METADATA } from '@nestjs/common/constants.js';
import { RouteParamtypes } from '@nestjs/common/enums/route-paramtypes.enum.js';

/** Nest keys a route's parameters by `<type>:<position>`. */
const OWNS_RESPONSE = new RegExp(`^(${RouteParamtypes.RESPONSE}|${RouteParamtypes.NEXT}):`);

const verdicts = new WeakMap<object, boolean>();

/** Whether there is more to the route's answer than its result: it has `@Sse`, `@Res` or `@Next`. */
export function writesOwnResponse(context: ExecutionContext): boolean {
  const handler = context.getHandler();
  let verdict = verdicts.get(handler);
  if (verdict === undefined) {
    const parameters = namesOf(handler, context.getClass().prototype).flatMap((name) =>
      Object.keys(Reflect.getMetadata(ROUTE_ARGS_METADATA, context.getClass(), name) ?? {}),
    );
    verdict =
      Boolean(Reflect.getMetadata(SSE_METADATA, handler)) ||
      parameters.some((parameter) => OWNS_RESPONSE.test(parameter));
    verdicts.set(handler, verdict);
  }
  return verdict;
}

/** `handler.name` will not do: a decorator may have put a wrapper of any name in its place. */
function namesOf(handler: object, prototype: object | null): string[] {
  if (prototype === null) return [];
  const own = Object.entries(Object.getOwnPropertyDescriptors(prototype))
    .filter(([, { value }]) => value === handler)
    .map(([name]) => name);
  return [...own, ...namesOf(handler, Object.getPrototypeOf(prototype))];
}
