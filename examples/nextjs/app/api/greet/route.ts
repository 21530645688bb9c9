import { FatalError } from 'job-reactor';
import { greet } from '@/reactor_jobs/greet';

export async function GET(request: Request) {
  const name = new URL(request.url).searchParams.get('name') ?? '';
  try {
    return new Response(await greet.call({ name }));
  } catch (error) {
    if (error instanceof FatalError) return new Response(error.message, { status: 422 });
    throw error;
  }
}
