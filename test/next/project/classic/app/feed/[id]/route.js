import { read, show } from '../../../../origin.js';

export const revalidate = 3600;
export const generateStaticParams = () => [];

export async function GET(_request, { params }) {
  const { id } = await params;
  return new Response(show(await read(id, { next: { tags: [id] } })));
}
