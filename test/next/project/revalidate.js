import { revalidatePath, revalidateTag } from 'next/cache';

export async function POST(request) {
  const { tag, profile = { expire: 0 }, path } = await request.json();
  if (tag) revalidateTag(tag, profile);
  if (path) revalidatePath(path);
  return new Response('done');
}
