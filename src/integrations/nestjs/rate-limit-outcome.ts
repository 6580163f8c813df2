import { type ExecutionContext, HttpException, type NestInterceptor } from '@nestjs/common';
import { tap } from 'rxjs';
import type { Reservation } from '../http/admission.js';

/** By the call's array of arguments, which is all that a guard and an interceptor share. */
const reservations = new WeakMap<object, Reservation>();

/** For a resolver or a message handler, which has no status to tell how it ended. */
export function settleOnOutcome(reservation: Reservation, context: ExecutionContext): void {
  reservations.set(context.getArgs(), reservation);
}

/** Settles those reservations. A result is taken for a 200, and an error for its status or a 500. */
export const outcomeInterceptor: NestInterceptor = {
  intercept(context, next) {
    const reservation = reservations.get(context.getArgs());
    if (reservation === undefined) return next.handle();
    reservations.delete(context.getArgs());
    const settle = async (status: number): Promise<void> => {
      if (!(await reservation.counts(status))) await reservation.refund();
    };
    return next.handle().pipe(
      tap({
        complete: () => void settle(200),
        error: (error) => void settle(error instanceof HttpException ? error.getStatus() : 500),
      }),
    );
  },
};
