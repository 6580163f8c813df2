import { fileURLToPath } from 'node:url';
import express, { type ErrorRequestHandler, type Express, type Response, Router } from 'express';
import { cacheResponse, invalidateOn, rateLimit } from 'tierkeep/express';
import { controlRoutes } from './controls.js';
import type { Service } from './service.js';

const PAGE = fileURLToPath(new URL('page', import.meta.url));
const LIST_LENGTH = 20;

export function createApp(service: Service): Express {
  const setHeaders = (res: Response) => res.set('Content-Security-Policy', "default-src 'self'");
  return express()
    .use('/users', userRoutes(service))
    .use(controlRoutes(service))
    .use(express.static(PAGE, { setHeaders }))
    .use(answerError);
}

function userRoutes({ cache, db, limiter, users }: Service): Router {
  const router = Router().use(rateLimit(limiter));
  const tags = ['user-list'];

  // A browser sends the cookies of every other service on 127.0.0.1, and the list uses none.
  router.get('/', cacheResponse(cache, { tags, public: true }), async (_req, res) => {
    res.json(await db.newest(LIST_LENGTH));
  });

  router.get('/:id', async (req, res) => {
    if (!/^[1-9]\d{0,14}$/.test(req.params.id)) return refuse(res, 400, 'The id must be a number.');
    const user = await users.get(Number(req.params.id));
    if (user === undefined) return refuse(res, 404, 'There is no such user.');
    res.json(user);
  });

  router.post(
    '/',
    express.json({ limit: '1kb' }),
    invalidateOn(cache, { tags }),
    async (req, res) => {
      const { name, email } = req.body ?? {};
      if (typeof name !== 'string' || !/^\P{C}{1,100}$/u.test(name.trim())) {
        return refuse(res, 400, 'name must be text of 1 to 100 characters.');
      }
      if (typeof email !== 'string' || !/^[^\s@\p{C}]{1,64}@[^\s@\p{C}]{1,189}$/u.test(email)) {
        return refuse(res, 400, 'email must be an address such as ada@example.com.');
      }
      const user = db.add(name.trim(), email);
      if (user === undefined) return refuse(res, 409, 'That email is taken.');
      // The cache may remember that there was no user with this id.
      await users.invalidate(user.id);
      res.status(201).location(`/users/${user.id}`).json(user);
    },
  );

  return router;
}

function refuse(res: Response, status: number, detail: string): void {
  res.status(status).type('application/problem+json').json({ status, detail });
}

const answerError: ErrorRequestHandler = (error, _req, res, next) => {
  if (res.headersSent) return next(error);
  if (error.status < 500) return refuse(res, error.status, error.message);
  if (error.code === 'LOAD_QUEUE_FULL') return refuse(res, 503, 'The database is busy.');
  console.error(error);
  refuse(res, 500, 'The request failed.');
};
